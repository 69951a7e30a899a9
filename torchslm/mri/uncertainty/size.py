"""How much of the missing samples' power a reconstruction has not recovered.

There are two ways to tell without a ground truth, and they fail in different places.

- The measured samples show the scan's power spectrum. What the image has not filled in of that is
  error. This is a small difference of large numbers where nearly all is recovered.
- Hidden lines show which share of their power is mispredicted. They are few, and lie close to
  measured ones, so they say little about the inside of a wide gap.

Powers here are summed over the coils, in units of the noise's variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._tensors import abs2, like, per_item, ratio, total
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.data.grids import grid_radius
from torchslm.mri.rings import Rings, filled_in
from torchslm.mri.smoothing import blur
from torchslm.mri.uncertainty.hidden import Trial
from torchslm.operators import Coils, Fourier

# However well the spectrum is filled in, the error is at least this share of the other estimate.
_LEAST_SHARE = 0.5
# A missing sample is near measured ones if they have this density, within so many samples of it.
_DENSE, _REACH = 0.15, 4.0


@dataclass(frozen=True)
class Missing:
    """Each item's power outside the mask, per pixel: ``(2, *batch)``, near samples and far."""

    power: Tensor
    filled: Tensor
    """The image's own power there."""
    mispredicted: Tensor | None
    """The error, if the missing samples are predicted as well as hidden ones like them."""

    @classmethod
    def of(cls, scan: Calibrated, image: Tensor, trial: Trial | None) -> "Missing":
        bands, ndim = _Bands(scan), scan.ndim
        measured = like(scan.firm().trusted, image).squeeze(len(scan.batch)).expand_as(scan.taken)
        power = _power(scan, scan.kspace)
        expected = bands.expected(power, measured)
        covered = like(scan.coverage, image)
        near = (blur(covered, _REACH, ndim) / _DENSE).clamp(0, 1)
        parts = torch.stack([near, 1 - near]) * (1 - covered) / scan.pixels
        on_grid = Fourier(scan.shape)(Coils(scan.maps, ndim=ndim)(image))
        filled = abs2(on_grid / per_item(scan.noise_std, ndim + 1)).sum(-ndim - 1)
        mispredicted = None
        if trial is not None:
            hidden = measured * trial.hidden.squeeze(len(scan.batch))
            residual = scan.kspace - scan.encoding_at(None)(trial.image)
            if scan.lacks_centre:
                # The spectrum's peak cannot be interpolated, so only the misfit tells. Hiding a
                # line doubles a gap that the coils must bridge, and about doubles the error.
                misfit = bands.expected(_power(scan, residual), hidden) / 2
                own = total(filled * parts, ndim)
                return cls(own, own, total(misfit * parts, ndim))
            share = bands.share(_power(scan, residual), power, hidden)
            mispredicted = total(share * expected * parts, ndim)
        return cls(total(expected * parts, ndim), total(filled * parts, ndim), mispredicted)

    @property
    def error(self) -> Tensor:
        """Near measured samples, the two estimates' geometric mean. Far from them, the first."""
        unfilled = self.power - self.filled
        if self.mispredicted is None:
            return unfilled.maximum(_LEAST_SHARE**3 * self.power).sum(0)
        hidden = self.mispredicted + 1e-12
        near, far = unfilled.maximum(_LEAST_SHARE * hidden)
        return (hidden[0] * near).sqrt() + far


def _power(scan: Calibrated, samples: Tensor) -> Tensor:
    """Beyond the noise. It is negative for some samples, and meaningless outside the mask."""
    ndim = len(scan.samples)
    power = abs2(samples / per_item(scan.noise_std, ndim + 1)).sum(-ndim - 1)
    return power - per_item(_noise(scan), ndim)


def _noise(scan: Calibrated) -> Tensor:
    """The noise's power in one sample."""
    return 2 * like(scan.live_coils, scan.noise_std)


class _Bands:
    """Carries figures from measured samples over to the grid: by rings, and by lines if any."""

    def __init__(self, scan: Calibrated) -> None:
        self._scan, self._noise = scan, _noise(scan)[..., None]
        self._samples = self._grid = Rings(scan.radius.detach())
        if scan.trajectory is not None:
            self._grid = Rings(grid_radius(scan.shape, scan.kspace))
        self._axis = scan.line_axis()

    def expected(self, power: Tensor, measured: Tensor) -> Tensor:
        """The power at each point of the grid: its ring's, times a factor for its line."""
        counts = self._samples.sums(measured)
        level = self._above_chance(self._samples.sums(power * measured), counts)
        level = filled_in(ratio(level, counts).clamp_min(1e-12).log(), counts > 0.5)
        rounded = self._grid.spread(level).exp()
        if self._axis is None:
            return rounded
        counts = self._by_line(measured)
        excess = ratio(
            self._above_chance(self._by_line(power * measured), counts),
            self._by_line(rounded * measured),
        )
        return rounded * self._on_lines(filled_in(excess.clamp_min(1e-12).log(), counts > 0).exp())

    def share(self, misfit: Tensor, power: Tensor, hidden: Tensor) -> Tensor:
        """At each point of the grid, the mispredicted share of the hidden samples as far out."""
        rings, by_line = self._samples, self._axis is not None
        if self._axis is not None:
            rings = Rings(grid_radius((self._scan.shape[self._axis],), power))

        def sums(values: Tensor) -> Tensor:
            return rings.sums(self._by_line(values * hidden) if by_line else values * hidden)

        counts = sums(torch.ones_like(hidden))
        shares = ratio(*(self._above_chance(sums(x), counts) for x in (misfit, power)))
        # With nothing hidden, nothing is known to be predictable.
        shares = filled_in(shares.clamp_max(1.2), counts > 0.5, default=1)
        return self._on_lines(rings.spread(shares)) if by_line else self._grid.spread(shares)

    def _above_chance(self, sums: Tensor, counts: Tensor) -> Tensor:
        """A power that is lost in the noise is taken to be as large as could go unnoticed."""
        noise = self._noise * counts
        return sums.maximum(0.03 * noise + (2 * noise).sqrt())

    def _by_line(self, values: Tensor) -> Tensor:
        return values.sum([axis for axis in range(-self._scan.ndim, 0) if axis != self._axis])

    def _on_lines(self, values: Tensor) -> Tensor:
        sizes = [
            n if a == self._axis else 1 for a, n in enumerate(self._scan.shape, -self._scan.ndim)
        ]
        return values.unflatten(-1, sizes)
