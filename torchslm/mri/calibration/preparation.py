"""All that is estimated from one slice before any image is."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._tensors import Shape
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.delays import without_delays
from torchslm.mri.calibration.echo import echo_shift, middle_over_edges, ramp, rolled
from torchslm.mri.calibration.phase import FEWEST_FOR_PHASE, unit
from torchslm.mri.calibration.sensitivities import Sensitivities, reference_of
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
    reference = reference_of(given)
    shift = centring(whole.firm(), reference) if shift is None else shift
    tracked, whole = rolled(seen(whole), shift), rolled(whole, shift)
    scan = tracked.detached()
    is_plain = as_given and given.noise_scan is None and given.virtual_coils is None
    coils = VirtualCoils.unmixed(scan) if is_plain else VirtualCoils.of(scan)
    block = central_block(tracked if scan.trajectory is None else scan)
    sets = 1 + (known is None and not as_given and scan.trajectory is None)
    if given.maps is not None:
        found = Sensitivities.given(given.maps, coils)
    elif reference is not None:
        found = Sensitivities.of_reference(reference, coils, sets)
    else:
        found = Sensitivities.estimated([scan], [block.detach()], coils, sets)
    noise_std = coils.noise_std if given.noise_std is None else resolvable(given.noise_std, scan)
    result = assembled(whole, block, shift, replace(coils, noise_std=noise_std), found)
    return replace(result, lacks_centre=reference is not None and not bool(result.has_phase))


def centring(scan: Scan, witness: Scan | None) -> Shape:
    """The shift that centres the echo: that of a `witness`, if `scan` has no sample at its echo."""
    if witness is not None and scan.trajectory is None:
        shift = echo_shift(witness)
        echo = tuple((n // 2 - step) % n for n, step in zip(scan.shape, shift, strict=True))
        if not bool(scan.taken[echo]):
            return shift
    return echo_shift(scan)


def assembled(
    whole: Scan, block: Tensor, shift: Shape, coils: VirtualCoils, found: Sensitivities
) -> Calibrated:
    """A scan that was rolled by `shift`, in its virtual coils, with its central `block`'s phase."""
    low, maps = low_resolution(block, whole.shape), found.maps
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
        noise_std=coils.noise_std,
        factor=found.gain * ramp(whole.shape, shift, combined),
        phase=phase if has_phase else torch.ones_like(phase),
        has_phase=coils.noise_std.new_tensor(has_phase),
        keeps_samples=all(x is None for x in (whole.maps, whole.noise_scan, whole.trajectory)),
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
