"""A first image that corrects the coil maps, and unfolds an object wider than the field of view."""

import torch
from torch import Tensor

from torchslm._tensors import abs2, as_complex, ratio
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.smoothing import blur

# Corrections to the maps are smooth over this share of the field of view.
_SMOOTHNESS = 0.05
# A step on the maps is damped, and fades where the image has under this share of its mean power.
_RATE, _FAINT = 0.8, 0.01


class Unfolding(Consistency):
    """Puts the data back for one image or two, each with its own maps, and corrects those maps.

    `scan` is one slice, or a batch of its frames. The maps are those of the one frame `first`.
    Images are ``(sets, *batch, *shape)``.
    """

    def __init__(self, scan: Calibrated, first: Calibrated, correct: bool = True) -> None:
        super().__init__(scan)
        share = self.imaginary_share
        sets = [first.maps] if first.second_maps is None else [first.maps, first.second_maps]
        self._maps, self._corrects = torch.stack(sets), correct
        self._coupled, self._coil_axis = 1 + len(scan.batch) + scan.ndim, -scan.ndim - 1
        self._transform = scan.transform(scan.sampling)
        self._coil_images = self._transform.adjoint(scan.y) / self.scale.unsqueeze(self._coil_axis)
        self._back = self._combined(self._coil_images)
        self.start = torch.cat([self.start[None], self._back[1:]])
        self.imaginary_share = torch.stack([share, torch.ones_like(share)][: len(sets)])
        self._guess = self.start

    def __call__(self, guess: Tensor, doubt: Tensor, steps: int = 3) -> Tensor:
        self._guess = guess = self._correct_maps(guess, doubt) if self._corrects else guess
        return super().__call__(guess, doubt, steps)

    @property
    def first_maps(self) -> Tensor:
        return self._maps[0]

    def merged(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """One set of maps and one image that give the same coil images, for one frame.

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
        residual = self._evened(residual.movedim(self._coil_axis, 0), 1.0).movedim(
            0, self._coil_axis
        )
        power = blur(abs2(image), width, self.ndim) + doubt.square() + _FAINT
        pull = residual * image.conj().resolve_conj().unsqueeze(self._coil_axis)
        if self.scan.batch:
            pull, power = pull.sum(0), power.sum(0)
        step = blur(pull, width, self.ndim)
        maps = self._maps[0] + step * as_complex(_RATE / power)
        length = abs2(maps).sum(0).sqrt()
        self._maps[0] = maps * as_complex(ratio(torch.ones_like(length), length))
        self._back = self._combined(self._coil_images)
        return torch.cat([guess[:1] * length, guess[1:]])

    def _normal(self, x: Tensor) -> Tensor:
        return self._combined(self._transform.normal(self._expanded(x)))

    def _expanded(self, images: Tensor) -> Tensor:
        images = images.unsqueeze(self._coil_axis)
        coils = self._maps[0] * images[0]
        return coils if len(images) == 1 else coils.addcmul_(self._maps[1], images[1])

    def _combined(self, coils: Tensor) -> Tensor:
        maps = self._maps[:, None] if self.scan.batch else self._maps
        return (maps * coils.conj().resolve_conj()).sum(self._coil_axis).conj().resolve_conj()
