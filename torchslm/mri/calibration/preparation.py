"""All that is estimated from one slice before any image is."""

import warnings

import torch
from torch import Tensor

from torchslm._tensors import Shape, abs2, ratio
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.delays import without_delays
from torchslm.mri.calibration.echo import echo_shift, middle_over_edges, ramp, rolled
from torchslm.mri.calibration.espirit import coil_maps
from torchslm.mri.calibration.phase import FEWEST_FOR_PHASE, unit
from torchslm.mri.calibration.spikes import without_spikes
from torchslm.mri.calibration.virtual_coils import VirtualCoils, mix, resolvable
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.data.scan import Scan


def calibrate(
    given: Scan, known: Tensor | None = None, shift: Shape | None = None, *, as_given: bool = False
) -> Calibrated:
    """Estimate from the samples inside `known`, if given, and transform all of them alike.

    `shift` rolls k-space by a given amount, in place of the one that centres its echo. `as_given`
    leaves the samples and the coils exactly as they are. All estimates but the phase are constants;
    what was given keeps its graph.
    """

    def seen(scan: Scan) -> Scan:
        return scan.firm() if known is None else scan.firm().within(known)

    whole = given
    if as_given:
        shift = (0,) * given.ndim
    else:
        whole = without_spikes(given)
        whole = without_delays(whole, seen(whole))
    shift = echo_shift(whole.firm()) if shift is None else shift
    tracked, whole = rolled(seen(whole), shift), rolled(whole, shift)
    scan = tracked.detached()
    is_plain = as_given and given.noise_scan is None and given.virtual_coils is None
    coils = VirtualCoils.unmixed(scan) if is_plain else VirtualCoils.of(scan)
    block = central_block(tracked if scan.trajectory is None else scan)
    low = low_resolution(block, scan.shape)

    second = None
    if given.maps is not None:
        maps = mix(coils.mixing, given.maps)
        gain = _norm(maps)
        maps, gain = ratio(maps, gain), ratio(torch.ones_like(gain), gain)
    else:
        maps = low.new_ones(1, *scan.shape)
        if len(coils.mixing) > 1:
            may_fold = known is None and not as_given
            virtual = scan.holding(mix(coils.mixing, scan.kspace))
            centre = mix(coils.mixing, block.detach())
            maps, *others = coil_maps(virtual, centre, coils.noise_std, 1 + may_fold)
            second = others[0] if others else None
        gain = _gain(low.detach(), maps, coils)

    combined = (maps.conj() * mix(coils.mixing, low)).sum(0)
    _check_centring(combined.detach(), shift)
    has_phase = min(block.shape[1:]) >= FEWEST_FOR_PHASE
    # Where the object is absent the phase means nothing, and its gradient would be huge.
    phase = unit(combined + 1e-3 * combined.abs().mean())
    return Calibrated(
        mix(coils.mixing, whole.kspace),
        whole.mask,
        whole.shape,
        whole.trajectory,
        whole.soft,
        whole.weights,
        maps=maps,
        noise_std=coils.noise_std if given.noise_std is None else resolvable(given.noise_std, scan),
        factor=gain * ramp(scan.shape, shift, combined),
        phase=phase if has_phase else torch.ones_like(phase),
        has_phase=coils.noise_std.new_tensor(has_phase),
        keeps_samples=all(x is None for x in (given.maps, given.noise_scan, given.trajectory)),
        rss_noise=_rss_noise(maps, gain, coils) if given.maps is None else None,
        unmixing=coils.unmixing if given.maps is None else None,
        second_maps=second,
    )


def _gain(low: Tensor, maps: Tensor, coils: VirtualCoils) -> Tensor:
    """What brings the image to the root sum of squares of the coils as they were measured.

    The second factor makes up for what compression dropped, as the centre's images `low` show it.
    """
    gain = _norm(mix(coils.unmixing, maps))
    if len(coils.mixing) == len(low):
        return gain
    low = low / low.abs().max()
    kept = mix(coils.unmixing @ coils.mixing, low)
    whole, kept = (abs2(x).sum(0) for x in (low, kept))
    # Outside the object the quotient would be one of noise.
    floor = 1e-3 * whole.mean()
    return gain * ((whole + floor) / (kept + floor)).clamp(0.25, 16).sqrt()


def _rss_noise(maps: Tensor, gain: Tensor, coils: VirtualCoils) -> Tensor:
    own = mix(coils.unmixing, maps)
    variance = ratio(abs2(mix(coils.colour.mH, own)).sum(0), abs2(own).sum(0))
    floor = 2 * (abs2(coils.colour).sum() - variance)
    return ratio(torch.stack([variance, floor]), gain.square())


def _check_centring(low: Tensor, shift: Shape) -> None:
    corner = tuple(a for a in range(-low.ndim, 0) if abs(shift[a]) > 3 * low.shape[a] / 8)
    if corner and middle_over_edges(low[None], corner) < 1 / 4:
        message = "k-space has its zero frequency in the corner, and the image looks wrapped; "
        warnings.warn(message + "mri.to_kspace shows the convention", stacklevel=3)


def _norm(maps: Tensor) -> Tensor:
    scale = maps.detach().abs().max()
    return scale * torch.linalg.vector_norm(ratio(maps, scale), dim=0)
