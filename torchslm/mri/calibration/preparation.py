"""All that is estimated from a slice before any image is."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.delays import without_delays
from torchslm.mri.calibration.echo import echo_shift, echo_shifts, middle_over_edges, ramp, rolled
from torchslm.mri.calibration.phase import FEWEST_FOR_PHASE, unit
from torchslm.mri.calibration.sensitivities import Sensitivities, reference_of
from torchslm.mri.calibration.spikes import without_spikes
from torchslm.mri.calibration.virtual_coils import VirtualCoils, above_rounding, mix
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.scan import Scan


def calibrate(
    given: Scan, known: Tensor | None = None, shift: Shape | None = None, *, as_given: bool = False
) -> CalibratedScan:
    """`calibrate_all` for one slice."""
    return calibrate_all([given], known, shift, as_given=as_given)[0]


def calibrate_all(
    given: Sequence[Scan],
    known: Tensor | None = None,
    shift: Shape | None = None,
    *,
    as_given: bool = False,
) -> list[CalibratedScan]:
    """Estimate from the samples inside `known`, if given, and transform all of them alike.

    Each slice has its own estimates, though those with one mask are found as one batch. `shift`
    rolls k-space by a given amount, in place of the one that centres its echo. `as_given` leaves
    the samples and the coils exactly as they are. All estimates but the phase are constants; what
    was given keeps its graph.
    """

    def seen(scan: Scan) -> Scan:
        return (
            scan.with_hard_mask() if known is None else scan.with_hard_mask().restricted_to(known)
        )

    first, wholes = given[0], given
    if as_given:
        shift = (0,) * first.ndim
    else:
        wholes = [without_delays(whole, seen(whole)) for whole in without_spikes(given)]
    references = [reference_of(scan) for scan in given]
    if shift is None:
        shifts = centring([whole.with_hard_mask() for whole in wholes], references)
    else:
        shifts = [shift] * len(given)
    tracked = [rolled(seen(whole), own) for whole, own in zip(wholes, shifts, strict=True)]
    scans = [scan.detached() for scan in tracked]
    is_plain = as_given and first.noise_scan is None and first.virtual_coils is None
    coils = VirtualCoils.unmixed(scans) if is_plain else VirtualCoils.of_each(scans)
    sets = 1 + (known is None and not as_given and first.trajectory is None)
    each = zip(wholes, shifts, tracked, coils, references, strict=True)
    return [_with_maps(*parts, sets) for parts in each]


def _with_maps(
    whole: Scan, shift: Shape, seen: Scan, coils: VirtualCoils, reference: Scan | None, sets: int
) -> CalibratedScan:
    """One slice, of which `seen` has been rolled already."""
    scan = seen.detached()
    block = central_block(seen if scan.trajectory is None else scan)
    if whole.maps is not None:
        found = Sensitivities.given(whole.maps, coils)
    elif reference is not None:
        found = Sensitivities.of_reference(reference, coils, sets)
    else:
        found = Sensitivities.estimated([scan], [block.detach()], coils, sets)
    if whole.noise_std is not None:
        coils = replace(coils, noise_std=above_rounding(whole.noise_std, scan))
    result = assembled(rolled(whole, shift), block, shift, coils, found)
    return replace(result, lacks_centre=reference is not None and not bool(result.has_phase))


def centring(scans: Sequence[Scan], witnesses: Sequence[Scan | None]) -> list[Shape]:
    """The shift that centres each echo: that of its witness, if the scan has no sample there."""
    shifts = echo_shifts(scans)
    for index, (scan, witness) in enumerate(zip(scans, witnesses, strict=True)):
        if witness is not None and scan.trajectory is None:
            shift = echo_shift(witness)
            echo = tuple((n // 2 - step) % n for n, step in zip(scan.shape, shift, strict=True))
            shifts[index] = shifts[index] if scan.sampled_on_host[echo] else shift
    return shifts


def assembled(
    whole: Scan, block: Tensor, shift: Shape, coils: VirtualCoils, found: Sensitivities
) -> CalibratedScan:
    """A scan that was rolled by `shift`, in its virtual coils, with its central `block`'s phase."""
    low, maps = low_resolution(block, whole.shape), found.maps
    combined = (maps.conj() * mix(coils.mixing, low)).sum(0)
    _check_centring(combined.detach(), shift)
    has_phase = min(block.shape[1:]) >= FEWEST_FOR_PHASE
    # Where the object is absent the phase means nothing, and its gradient would be huge.
    phase = unit(combined + 1e-3 * combined.abs().mean())
    return CalibratedScan(
        mix(coils.mixing, whole.kspace),
        whole.mask,
        whole.shape,
        whole.trajectory,
        whole.soft_mask,
        whole.weights,
        maps=maps,
        noise_std=coils.noise_std,
        factor=found.gain * ramp(whole.shape, shift, combined),
        phase=phase if has_phase else torch.ones_like(phase),
        has_phase=coils.noise_std.new_full((), has_phase),
        is_rss=all(x is None for x in (whole.maps, whole.noise_scan, whole.trajectory)),
        rss_noise=found.rss_noise,
        mixing=coils.mixing,
        unmixing=found.unmixing,
        second_maps=found.second_maps,
    )


def _check_centring(low: Tensor, shift: Shape) -> None:
    corner = tuple(a for a in range(-low.ndim, 0) if abs(shift[a]) > 3 * low.shape[a] / 8)
    if corner and middle_over_edges(low[None], corner) < 1 / 4:
        message = "k-space has its zero frequency in the corner, and the image looks wrapped; "
        warnings.warn(message + "mri.to_kspace shows the convention", stacklevel=3)
