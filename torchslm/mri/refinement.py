"""What a first image adds to a calibration: better coil maps, and the model's own error."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._tensors import abs2, like, ratio, seeded, sign_noise
from torchslm.mri.calibration.frames import spread_over
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.rings import Rings, filled_in
from torchslm.mri.unfolding import Unfolding

_STEPS, _FOLDED_STEPS = 12, 30
_REFITS, _FITTING_STEPS = 2, 8
# A misfit counts as model error once it has this many times the noise's power.
_NOTICEABLE = 3


def refined(scan: Calibrated, correct_maps: bool = True) -> Calibrated:
    """One slice with its samples weighed by the misfit, and with better maps if they are ours."""
    if scan.coils == 1 and scan.trajectory is None:
        return scan
    if scan.lacks_centre and scan.second_maps is None:
        # Maps would bend to fit the aliasing, and what is left of it would pass for model error.
        return scan
    fixed = scan.detached().firm()
    if _has_own_maps(scan):
        data = Unfolding(fixed, fixed, correct_maps and not scan.lacks_centre)
        steps = _STEPS if scan.second_maps is None else _FOLDED_STEPS
        found, image = data.merged(anneal(data, steps))
        fixed, scan = replace(fixed, maps=found), replace(scan, maps=found, second_maps=None)
        image = image * data.scale
    else:
        plain = Consistency(fixed)
        image = anneal(plain, _STEPS) * plain.scale
    if scan.lacks_centre:
        return scan
    # A closer fit tells the model's error from the prior's. It is done twice, since the first fit
    # spreads the errors of the centre, where they are largest, over all rings.
    rings, weighted = Rings(scan.radius), fixed
    for refit in range(1 + _REFITS):
        image = _fitted(weighted, image) if refit else image
        excess = _misfit(fixed, image, rings)
        if not bool(excess.max() > _NOTICEABLE):
            return scan
        if refit == _REFITS:
            excess = excess / _left_of_noise(weighted, rings)
        logs = filled_in(excess.clamp_min(1).log(), excess > 0)
        weights = rings.spread(logs).mul(-0.5).exp()[None]
        weighted = _weighted(fixed, weights)
    return _weighted(scan, weights)


def refined_frames(frames: Sequence[Calibrated]) -> list[Calibrated]:
    """`refined` for frames that share their maps, which a few of them correct together."""
    able = [frame for frame in frames if _has_own_maps(frame) and not frame.lacks_centre]
    if able and len(frames) > 1:
        few = [able[index] for index in spread_over(len(able))]
        data = Unfolding(Calibrated.stack(few, (len(few),)), few[0])
        anneal(data, _STEPS if few[0].second_maps is None else _FOLDED_STEPS)
        frames = [replace(frame, maps=data.first_maps) for frame in frames]
    return [refined(frame, len(frames) == 1) for frame in frames]


def _has_own_maps(scan: Calibrated) -> bool:
    return scan.unmixing is not None and scan.coils > 1


def _fitted(scan: Calibrated, image: Tensor) -> Tensor:
    """Nearly the least-squares fit, from `image`."""
    data = Consistency(scan)
    return data.scale * data(image / data.scale, 100 * data.noise_std, _FITTING_STEPS)


def _misfit(scan: Calibrated, image: Tensor, rings: Rings) -> Tensor:
    """Each ring's, over the noise's power. Errors in maps or timing grow with the signal."""
    present = like(scan.taken, image)
    misfit = abs2((scan.y - scan.encoding(image)) / scan.noise_std).mean(0) / 2
    return ratio(rings.sums(misfit * present), rings.sums(present))


def _left_of_noise(scan: Calibrated, rings: Rings) -> Tensor:
    """The share of pure noise that `_fitted` leaves in each ring. It absorbs the rest."""
    assert scan.weights is not None
    noise = scan.noise_std * sign_noise(scan.kspace.shape, scan.kspace, seeded(0)) * scan.mask
    probe = scan.holding(ratio(noise, scan.weights))
    return _misfit(probe, _fitted(probe, torch.zeros_like(scan.factor)), rings).clamp(0.2, 1)


def _weighted(scan: Calibrated, weights: Tensor) -> Calibrated:
    """The noise level becomes that of the best samples, whose weight is 1."""
    best = weights.max()
    weights = weights / best if scan.weights is None else scan.weights * weights / best
    return replace(scan, weights=weights, noise_std=scan.noise_std / best)
