"""What a first image adds to a calibration: better coil maps, and the model's own error."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._utils.checks import checks_together
from torchslm._utils.tensors import abs2, like, per_item, ratio, seeded, sign_noise
from torchslm.mri.calibration.frames import evenly_spaced
from torchslm.mri.calibration.joint_sense import JointSense
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.groups import in_groups, kind
from torchslm.mri.imaging.rings import Rings, interpolated
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.data_consistency import NormalEquations

_STEPS, _FOLDED_STEPS = 12, 30
_REFITS, _FITTING_STEPS = 2, 8
# A misfit counts as model error once it has this many times the noise's power.
_NOTICEABLE = 3


def refined(
    scans: Sequence[CalibratedScan], correct_maps: bool = True, at_once: int | None = None
) -> list[CalibratedScan]:
    """Slices with their samples weighted by the misfit, and with better maps if they are ours."""
    kinds = [(kind(scan), _has_own_maps(scan), scan.second_maps is None) for scan in scans]
    return in_groups(lambda group: _refined(group, correct_maps), scans, kinds, at_once)


def refined_frames(frames: Sequence[CalibratedScan], at_once: int) -> list[CalibratedScan]:
    """`refined` for frames that share their maps, which a few of them correct together."""
    able = [frame for frame in frames if _has_own_maps(frame) and not frame.lacks_centre]
    if able and len(frames) > 1:
        few = [able[index] for index in evenly_spaced(len(able))]
        data = JointSense(CalibratedScan.stack(few, (len(few),)), shared=True)
        anneal(data, _STEPS if few[0].second_maps is None else _FOLDED_STEPS)
        frames = [replace(frame, maps=data.first_maps[0]) for frame in frames]
    return refined(frames, len(frames) == 1, at_once)


@checks_together()
def _refined(scans: list[CalibratedScan], correct_maps: bool) -> list[CalibratedScan]:
    """Slices of one kind, as one batch."""
    first = scans[0]
    if first.coils == 1 and first.trajectory is None:
        return scans
    if first.lacks_centre and first.second_maps is None:
        # Maps would bend to fit the aliasing, and what is left of it would pass for model error.
        return scans
    fixed = CalibratedScan.stack(
        [scan.detached().with_hard_mask() for scan in scans], (len(scans),)
    )
    if _has_own_maps(first):
        data = JointSense(fixed, correct_maps and not first.lacks_centre)
        steps = _STEPS if first.second_maps is None else _FOLDED_STEPS
        maps, image = data.merged(anneal(data, steps))
        fixed, image = replace(fixed, maps=maps), image * data.scale
        scans = [
            replace(scan, maps=own[: scan.coils], second_maps=None)
            for scan, own in zip(scans, maps, strict=True)
        ]
    else:
        plain = NormalEquations(fixed)
        image = anneal(plain, _STEPS) * plain.scale
    if first.lacks_centre:
        return scans
    coils = fixed.noise_std.new_tensor([scan.coils for scan in scans])
    weights = _model_error(fixed, image, coils)
    return [s if w is None else _weighted(s, w) for s, w in zip(scans, weights, strict=True)]


def _model_error(scan: CalibratedScan, image: Tensor, coils: Tensor) -> list[Tensor | None]:
    """Each slice's weights, or None if its misfit is that of noise. `coils` counts its own.

    A closer fit than `image` tells the model's error from the prior's. It is done twice, since the
    first fit spreads the errors of the centre, where they are largest, over all rings.
    """
    rings, weighted, noticed = Rings(scan.radius), scan, [True] * len(image)
    for refit in range(1 + _REFITS):
        image = _fitted(weighted, image) if refit else image
        excess = _misfit(scan, image, rings) / coils[:, None]
        flags = (excess.amax(-1) > _NOTICEABLE).tolist()
        noticed = [before and now for before, now in zip(noticed, flags, strict=True)]
        if not any(noticed):
            return [None] * len(image)
        if refit == _REFITS:
            excess = excess / _left_of_noise(weighted, rings, coils)
        logs = interpolated(excess.clamp_min(1).log(), excess > 0)
        weights = rings.spread(logs).mul(-0.5).exp()[:, None]
        weighted = _weighted(scan, weights)
    return [own if flag else None for own, flag in zip(weights, noticed, strict=True)]


def _has_own_maps(scan: CalibratedScan) -> bool:
    return scan.unmixing is not None and scan.coils > 1


def _fitted(scan: CalibratedScan, image: Tensor) -> Tensor:
    """Nearly the least-squares fit, from `image`."""
    data = NormalEquations(scan, per_item(scan.noise_std, scan.ndim))
    return data.scale * data(image / data.scale, 100 * data.noise_std, _FITTING_STEPS)


def _misfit(scan: CalibratedScan, image: Tensor, rings: Rings) -> Tensor:
    """Each ring's, summed over the coils, over the noise's power in one of them."""
    present, noise = like(scan.sampled, image), per_item(scan.noise_std, 1 + len(scan.samples))
    misfit = abs2((scan.y - scan.encoding(image)) / noise).sum(1) / 2
    return ratio(rings.sums(misfit * present), rings.sums(present))


def _left_of_noise(scan: CalibratedScan, rings: Rings, coils: Tensor) -> Tensor:
    """The share of pure noise that `_fitted` leaves in each ring. It absorbs the rest."""
    assert scan.weights is not None
    is_own = torch.arange(scan.coils, device=coils.device) < coils[:, None]
    size = per_item(scan.noise_std[:, None] * is_own, len(scan.samples))
    noise = size * sign_noise(scan.kspace.shape[1:], scan.kspace, seeded(0)) * scan.mask
    probe = scan.with_kspace(ratio(noise, scan.weights))
    left = _misfit(probe, _fitted(probe, torch.zeros_like(scan.factor)), rings)
    return (left / coils[:, None]).clamp(0.2, 1)


def _weighted(scan: CalibratedScan, weights: Tensor) -> CalibratedScan:
    """The noise level becomes that of the best samples, whose weight is 1."""
    best = weights.flatten(len(scan.batch)).amax(-1)
    weights = weights / per_item(best, 1 + len(scan.samples))
    weights = weights if scan.weights is None else scan.weights * weights
    return replace(scan, weights=weights, noise_std=scan.noise_std / best)
