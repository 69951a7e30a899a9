"""A first image that corrects the coil maps, and unfolds an object wider than the field of view."""

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, as_complex, ratio
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.operators.through_coils import ThroughCoils

# Corrections to the maps are smooth over this share of the field of view.
_SMOOTHNESS = 0.05
# A step on the maps is damped, and fades where the image has under this share of its mean power.
_RATE, _FAINT = 0.8, 0.01


class JointSense(NormalEquations):
    """Puts the data back for one image or two, each with its own maps, and corrects those maps.

    `scan` has one batch axis: slices, or frames whose maps are `shared`. Images are
    ``(sets, items, *shape)``.
    """

    def __init__(self, scan: CalibratedScan, correct: bool = True, shared: bool = False) -> None:
        super().__init__(scan)
        share = self.quadrature_ratio
        sets = [scan.maps] if scan.second_maps is None else [scan.maps, scan.second_maps]
        self._maps = torch.stack(sets)[:, : 1 if shared else None]
        self._corrects, self._shared, self._coil_axis = correct, shared, -scan.ndim - 1
        self._coupled = (-scan.ndim - 2, *(-scan.ndim - 1,) * shared, *self._axes)
        transform = scan.transform(scan.sampling)
        self._through = _ThroughSets(self._maps, self._coil_axis, transform, scan.kspace)
        self._coil_images = transform.adjoint(scan.y) / self.scale.unsqueeze(self._coil_axis)
        self._back = self._through.combined(self._coil_images)
        self.start = torch.cat([self.start[None], self._back[1:]])
        self.quadrature_ratio = torch.stack([share, torch.ones_like(share)][: len(sets)])
        self._guess = self.start

    def __call__(self, guess: Tensor, doubt: Tensor, steps: int = 3) -> Tensor:
        self._guess = guess = self._correct_maps(guess, doubt) if self._corrects else guess
        return super().__call__(guess, doubt, steps)

    def _normal(self, x: Tensor) -> Tensor:
        return self._through(x)

    @property
    def first_maps(self) -> Tensor:
        return self._maps[0]

    def merged(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """For each slice, one set of maps and one image that give the same coil images.

        Where the object folds over, the merged map is the mixture that the two images make there.
        """
        if len(images) == 1:
            return self._maps[0], images[0]
        (first, second), axis = images, self._coil_axis
        # Where the second image is only noise, the first set stands alone.
        power = blur(abs2(self._guess[1]), 1.0, self.ndim)
        second = second * ratio(power, power + self.noise_std.square()).clamp(0, 1)
        size, turn = (abs2(first) + abs2(second)).sqrt(), unit(first)
        coils = self._through.expanded(self._maps, torch.stack([first, second]))
        mixed = coils * turn.conj().unsqueeze(axis)
        length = abs2(mixed).sum(axis, keepdim=True).sqrt()
        return ratio(mixed, length).where(length > 0, self._maps[0]), size * turn

    def _correct_maps(self, guess: Tensor, doubt: Tensor) -> Tensor:
        """A smooth least-squares step on the first set. Returns `guess` for the new maps."""
        width, image, axis = _SMOOTHNESS * max(self.scan.shape), guess[0], self._coil_axis
        power = blur(abs2(image), width, self.ndim) + (doubt.square() + _FAINT)
        rate = as_complex(_RATE / (power.sum(0, keepdim=True) if self._shared else power))
        conjugate, even = image.conj().resolve_conj().unsqueeze(axis), self._evening(1.0)
        through, energy = self._through, torch.zeros_like(self._maps[0].real.select(axis, 0))
        pieces = (x.split(through.at_once(guess), axis) for x in (self._maps, self._coil_images))
        for maps, measured in zip(*pieces, strict=True):
            residual = measured - through.middle(through.expanded(maps, guess))
            pull = even(residual.movedim(axis, 0)).movedim(0, axis).mul_(conjugate)
            pull = pull.sum(0, keepdim=True) if self._shared else pull
            maps[0].addcmul_(blur(pull, width, self.ndim), rate.unsqueeze(axis))
            energy += abs2(maps[0]).sum(axis)
        length = energy.sqrt()
        self._maps[0].mul_(as_complex(ratio(torch.ones_like(length), length)).unsqueeze(axis))
        through.take_up()
        self._back = through.combined(self._coil_images)
        return torch.cat([guess[:1] * length, guess[1:]])


class _ThroughSets(ThroughCoils):
    """The first axis of maps and images counts one or two sets, which the coils see together."""

    def expanded(self, maps: Tensor, x: Tensor) -> Tensor:
        images = x.unsqueeze(self.axis)
        coils = maps[0] * images[0]
        return coils if len(images) == 1 else coils.addcmul_(maps[1], images[1])
