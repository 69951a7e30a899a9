"""One calibration for all the frames of a slice: its echoes, repetitions or phases."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, add_all, ratio
from torchslm.mri.calibration.centre import box, calibration_block, central_block
from torchslm.mri.calibration.delays import without_delays
from torchslm.mri.calibration.echo import echo_shift, rolled
from torchslm.mri.calibration.preparation import assembled, centring
from torchslm.mri.calibration.sensitivities import Sensitivities, reference_of
from torchslm.mri.calibration.spikes import without_spikes
from torchslm.mri.calibration.virtual_coils import VirtualCoils, above_rounding
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.scan import Scan

# More frames than this add little to the maps, and each costs time.
CALIBRATION_FRAMES = 4
# A frame's own centre serves the maps if it is this wide, or that wide where frames are unlike.
_AMPLE, _ENOUGH = 16, 5
# Frames are alike if their mean has this share of their energy in the centre.
_ALIKE = 0.97


def calibrate_frames(given: Sequence[Scan]) -> list[CalibratedScan]:
    """The frames share their virtual coils, maps and trajectory. Echo and noise are their own."""
    frames = without_spikes(given)
    reference = reference_of(frames[0])
    if frames[0].trajectory is None:
        witness = reference or _mean(frames)
        shifts = centring(frames, [witness] * len(frames))
    else:
        witness = _witnesses(frames)[0]
        stacked = frames[0].with_kspace(torch.stack([frame.kspace for frame in frames]))
        moved = without_delays(stacked, witness)
        frames = [
            replace(frame, kspace=kspace, trajectory=moved.trajectory)
            for frame, kspace in zip(frames, moved.kspace, strict=True)
        ]
        shifts = [echo_shift(witness)] * len(frames)
    centred = [rolled(frame, shift) for frame, shift in zip(frames, shifts, strict=True)]
    fullest = max(centred, key=lambda frame: int(frame.sampled.sum()))
    coils = VirtualCoils.of(fullest, [frame for frame in centred if frame is not fullest])
    sets, shared = 1 + (fullest.trajectory is None), None
    if reference is not None:
        shared = Sensitivities.of_reference(reference, coils, sets)
    elif fullest.maps is None:
        scans = [rolled(scan, echo_shift(scan)) for scan in _witnesses(frames)]
        shared = Sensitivities.estimated(scans, [central_block(x) for x in scans], coils, sets)
    prepared = []
    for frame, shift in zip(centred, shifts, strict=True):
        found = shared if frame.maps is None else Sensitivities.given(frame.maps, coils)
        assert found is not None
        own = coils if frame is fullest else replace(coils, noise_std=_noise(frame, coils))
        result = assembled(frame, central_block(frame), shift, own, found)
        prepared.append(
            replace(result, lacks_centre=result.coils > 1 and not bool(result.has_phase))
        )
    return prepared


def evenly_spaced(count: int) -> list[int]:
    """The indices of up to `CALIBRATION_FRAMES` frames, evenly among `count`."""
    number = min(count, CALIBRATION_FRAMES)
    return [index * count // number for index in range(number)]


def _noise(frame: Scan, coils: VirtualCoils) -> Tensor:
    if frame.noise_std is not None:
        return above_rounding(frame.noise_std, frame)
    return coils.noise_of(frame) if frame.noise_scan is None else coils.noise_std


def _witnesses(frames: Sequence[Scan]) -> list[Scan]:
    """The scans that show the coils best, the strongest first.

    These are frames with a centre of their own. Failing those it is the frames' mean, which is
    k-space of one object only as far as they are alike.
    """
    widths = [_width(frame) for frame in frames]
    widest = max(widths)
    least = min(widest, max(_ENOUGH, widest // 2))
    own = [frame for frame, width in zip(frames, widths, strict=True) if width >= least]
    own = [own[index] for index in evenly_spaced(len(own))]
    if widest < _AMPLE:
        mean = _mean(frames)
        if _width(mean) > widest and (widest < _ENOUGH or _are_alike(own, mean)):
            return [mean]
    return sorted(own, key=lambda frame: -float(frame.kspace.abs().max()))


def _width(scan: Scan) -> int:
    """The least side of the fully sampled centre, as far as it matters."""
    scan = rolled(scan, echo_shift(scan))
    if scan.trajectory is None:
        return min(calibration_block(scan, _AMPLE).shape[1:])
    distance = replace(scan, trajectory=None).radius * max(scan.shape)
    gaps = distance.where(~scan.grid_mask, _AMPLE)
    return min(int(2 * gaps.min()), _AMPLE)


def _mean(frames: Sequence[Scan]) -> Scan:
    """At each sample, the mean of the frames that measured it."""
    counts = add_all(frame.usable_mask.ne(0).long() for frame in frames)
    mean = ratio(add_all(frame.kspace for frame in frames), counts)
    return Scan.of(mean, counts > 0, frames[0].shape, trajectory=frames[0].trajectory)


def _are_alike(frames: Sequence[Scan], mean: Scan) -> bool:
    """Whether frames that each have a centre agree in it."""
    shift = echo_shift(mean)
    blocks = [central_block(rolled(frame, shift)) for frame in frames]
    reach = [
        min(_ENOUGH, *sizes) // 2 for sizes in zip(*(x.shape[1:] for x in blocks), strict=True)
    ]
    centres = torch.stack([x[box(tuple(x.shape[1:]), reach)] for x in blocks])
    centres = centres / centres.abs().max()
    return bool(abs2(centres.mean(0)).mean() >= _ALIKE * abs2(centres).mean())
