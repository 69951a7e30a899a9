"""From a posterior to error bars that hold, with no ground truth."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslm._tensors import abs2, add_all, flatten, like, per_item, ranked, ratio, safe_abs, total
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.metrics import foreground
from torchslm.mri.priors.base import Guess
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.smoothing import blur
from torchslm.mri.uncertainty.hidden import Trial
from torchslm.mri.uncertainty.size import Missing
from torchslm.operators import Fourier
from torchslm.solvers.results import normal_quantile

_LEVEL = 0.9
# The local weights span this range, in variance. A wider one slows the posterior's solves.
_FAINTEST, _STRONGEST = 0.05, 20
# The two fitted numbers. Hidden lines lie nearer to measured ones than most missing lines do, so
# they understate the error. Stand-ins understate how much scans differ in the magnitude's share.
_SHORTFALL, _CONTRAST = 1.45, 1.5


@dataclass(frozen=True)
class ErrorModel:
    """Where a guess is likely to be wrong, and by how much. It works in units of the noise."""

    scan: Calibrated
    guess: Guess
    trial: Trial | None = None

    @cached_property
    def spread(self) -> Tensor:
        """The error that an unmeasured sample would have, if all pixels were like this one."""
        missing = per_item(1.02 - self.scan.share, self.scan.ndim)
        return self._noise * (self.places * (self.energy + 1) / missing).sqrt()

    @cached_property
    def energy(self) -> Tensor:
        """Each item's mean squared complex error in the samples that were not measured."""
        error = Missing.of(self.scan, self.guess.image, self.trial).error
        return per_item(error, self.scan.ndim)

    @cached_property
    def places(self) -> Tensor:
        """The error's variance at each pixel, over its mean.

        Errors gather at edges across the lines, where the prior has filled in most, and where
        hiding lines changes the image. Each of these is as peaked as a single draw, so their
        geometric mean is flattened. A prior's own view counts as much as the three together.
        """
        ndim, image = self.scan.ndim, self._image
        start, size, line_axis = self.guess.start, safe_abs(image), self.scan.line_axis()
        if start is None:
            data = Consistency(self.scan)
            start = data.start * data.scale
        axes = range(-ndim, 0) if line_axis is None else [line_axis]
        steps = [(size - size.roll(step, axis)).square() for axis in axes for step in (1, -1)]
        signs = [add_all(steps), abs2(image - start / self._noise)]
        signs += [] if self._moved is None else [abs2(self._moved)]
        levels = blur(torch.stack(signs), 1.4, ndim).clamp_min(0)
        logs = 0.6 * (levels + 1e-4 * self._mean(levels) + 1e-12).log().mean(0)
        if self.guess.spread is not None:
            logs = logs.lerp(2 * (self.guess.spread / self._noise).log(), 0.5)
        variance = logs.exp()
        return (variance / self._mean(variance)).clamp(_FAINTEST, _STRONGEST)

    def std(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """From the posterior's `variance`: the std of |u|, and the noise that intervals add."""
        scan, ndim = self.scan, self.scan.ndim
        # A few draws show only how the data shape the local weights, and that is smooth. Where no
        # coil sees a pixel, its variance is the prior's, and must not spread to its neighbours.
        seen = like(scan.factor != 0, variance)
        shaping = blur(torch.stack([seen * variance / self.spread.square(), seen]), 3.0, ndim)
        shape = self.places * (shaping[0] / shaping[1].clamp_min(1e-3)).clamp_min(1e-12)
        shape = shape / self._mean(shape * seen).clamp_min(1e-12)
        # The worse the image, the less it shows of where: whole regions may be missing from it.
        lost = (self.energy / (self._mean(abs2(self._image)) + self.energy + 1) + 1e-12).sqrt()
        size = _SHORTFALL * self.energy * self._in_magnitude(shape) ** _CONTRAST
        error = size * (shape + lost * (1 - shape))
        # The measured share of the noise is in the image. A full scan has it too, so it cancels in
        # their difference. The std allows for that where it can, and intervals do the rest.
        share = per_item(scan.share, ndim)
        variance = share + (error - 2 * share).maximum(error / 5)
        added = (error + share.maximum(1 - share) - variance).clamp_min(1e-6) + self._unlike_rss()
        return self._noise * variance.sqrt(), self._noise * added.sqrt()

    def _unlike_rss(self) -> Tensor | float:
        """The squared difference that noise makes between u and a full scan's root sum of squares.

        That weighs the coils without regard to their noise, and has a higher floor.
        """
        scan = self.scan
        if scan.rss_noise is None or scan.coils == 1:
            return 0.0
        variance, floor = scan.rss_noise.unbind(-scan.ndim - 1)
        power = abs2(self._image)
        own_floor = per_item(scan.share * 2 * (scan.live_coils - 1), scan.ndim)
        bias = (power + floor + 1).sqrt() - (power + own_floor * scan.keeps_samples + 1).sqrt()
        return (variance - 1).clamp_min(0) + bias.square()

    def _in_magnitude(self, shape: Tensor) -> Tensor:
        """The variance that covers 90% of the magnitude's errors in tissue, for `energy` 1.

        That depends on the scan's phase and on the errors' tails. Two stand-ins for the error show
        it: what hiding lines changed, and the detail that the mask would remove along the readout.
        """
        image, ndim = self._image, self.scan.ndim
        tissue, found = foreground(image.detach(), ndim), []
        for error in (self._moved, self._along_readout()):
            if error is not None:
                error = error * ratio(self.energy, self._mean(abs2(error))).add(1e-20).sqrt()
                scores = (safe_abs(image + error) - safe_abs(image)).square() / shape
                found.append(_quantile(flatten(scores, ndim), flatten(tissue, ndim)))
        reach = normal_quantile(_LEVEL) ** 2 * self.energy
        return ratio(per_item(add_all(found) / len(found), ndim), reach).clamp(0.25, 2)

    def _along_readout(self) -> Tensor:
        """The image's detail outside the mask turned by a right angle, or beyond a like radius."""
        scan, transform = self.scan, Fourier(self.scan.shape)
        kept = like(scan.coverage, self._image)
        turned = kept.mT.reshape(-1, 1, *kept.mT.shape[-2:])
        turned = torch.nn.functional.interpolate(turned, scan.shape[-2:], mode="nearest-exact")
        return transform.adjoint(transform(self._image) * (1 - turned.reshape(kept.shape)))

    @cached_property
    def _moved(self) -> Tensor | None:
        return None if self.trial is None else self._image - self.trial.image / self._noise

    @cached_property
    def _image(self) -> Tensor:
        return self.guess.image / self._noise

    @property
    def _noise(self) -> Tensor:
        return per_item(self.scan.noise_std, self.scan.ndim)

    def _mean(self, values: Tensor) -> Tensor:
        return per_item(total(values, self.scan.ndim), self.scan.ndim) / self.scan.pixels


def _quantile(values: Tensor, inside: Tensor) -> Tensor:
    """The `_LEVEL` quantile of the values `inside`, along the last axis."""
    place = (_LEVEL * (inside.sum(-1) - 1).clamp_min(0)).long()
    return ranked(values.where(inside, math.inf), place).nan_to_num(posinf=0)
