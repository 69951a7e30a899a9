"""What a first image adds to a calibration: better coil maps, and the model's own error."""

from dataclasses import replace

import torch
from torch import Tensor

from torchslm._tensors import abs2, as_complex, like, ratio, seeded, sign_noise
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.rings import Rings, filled_in
from torchslm.mri.smoothing import blur

_STEPS, _FOLDED_STEPS = 12, 30
_REFITS, _FITTING_STEPS = 2, 8
# Corrections to the maps are smooth over this share of the field of view.
_SMOOTHNESS = 0.05
# A misfit counts as model error once it has this many times the noise's power.
_NOTICEABLE = 3
# A step on the maps is damped, and fades where the image has under this share of its mean power.
_RATE, _FAINT = 0.8, 0.01


def refined(scan: Calibrated) -> Calibrated:
    """One slice with its samples weighed by the misfit, and with better maps if they are ours."""
    if scan.coils == 1 and scan.trajectory is None:
        return scan
    fixed = scan.detached().firm()
    if scan.unmixing is not None and scan.coils > 1:
        data = _Unfolding(fixed)
        steps = _STEPS if scan.second_maps is None else _FOLDED_STEPS
        found, image = data.merged(anneal(data, steps))
        fixed, scan = replace(fixed, maps=found), replace(scan, maps=found, second_maps=None)
        image = image * data.scale
    else:
        plain = Consistency(fixed)
        image = anneal(plain, _STEPS) * plain.scale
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


class _Unfolding(Consistency):
    """Puts the data back for one image or two, each with its own maps, and corrects those maps."""

    def __init__(self, scan: Calibrated) -> None:
        super().__init__(scan)
        share = self.imaginary_share
        sets = [scan.maps] if scan.second_maps is None else [scan.maps, scan.second_maps]
        self._maps, self._coupled = torch.stack(sets), scan.ndim + 1
        self._transform = scan.transform(scan.sampling)
        self._coil_images = self._transform.adjoint(scan.y) / self.scale
        self._back = self._combined(self._coil_images)
        self.start = torch.cat([self.start[None], self._back[1:]])
        self.imaginary_share = torch.stack([share, torch.ones_like(share)][: len(sets)])
        self._guess = self.start

    def __call__(self, guess: Tensor, doubt: Tensor, steps: int = 3) -> Tensor:
        self._guess = guess = self._correct_maps(guess, doubt)
        return super().__call__(guess, doubt, steps)

    def merged(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """One set of maps and one image that give the same coil images.

        Where the object folds over, the merged map is the mixture that the two images make there.
        """
        if len(images) == 1:
            return self._maps[0], images[0]
        first, second = images
        # Where the second image is only noise, the first set stands alone.
        power = blur(abs2(self._guess[1]), 1.0, self.ndim)
        second = second * ratio(power, power + self.noise_std.square()).clamp(0, 1)
        size, turn = (abs2(first) + abs2(second)).sqrt(), unit(first)
        mixed = self._expanded(torch.stack([first, second])) * turn.conj()
        length = abs2(mixed).sum(0).sqrt()
        return ratio(mixed, length).where(length > 0, self._maps[0]), size * turn

    def _correct_maps(self, guess: Tensor, doubt: Tensor) -> Tensor:
        """A smooth least-squares step on the first set. Returns `guess` for the new maps."""
        width, image = _SMOOTHNESS * max(self.scan.shape), guess[0]
        residual = self._coil_images - self._transform.normal(self._expanded(guess))
        residual = self._evened(residual, 1.0)
        power = blur(abs2(image), width, self.ndim) + doubt.square() + _FAINT
        step = blur(residual * image.conj().resolve_conj(), width, self.ndim)
        maps = self._maps[0] + step * as_complex(_RATE / power)
        length = abs2(maps).sum(0).sqrt()
        self._maps[0] = maps * as_complex(ratio(torch.ones_like(length), length))
        self._back = self._combined(self._coil_images)
        return torch.cat([guess[:1] * length, guess[1:]])

    def _normal(self, x: Tensor) -> Tensor:
        return self._combined(self._transform.normal(self._expanded(x)))

    def _expanded(self, images: Tensor) -> Tensor:
        coils = self._maps[0] * images[0]
        return coils if len(images) == 1 else coils.addcmul_(self._maps[1], images[1])

    def _combined(self, coils: Tensor) -> Tensor:
        return (self._maps * coils.conj().resolve_conj()).sum(1).conj().resolve_conj()
