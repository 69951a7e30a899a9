"""What a reconstruction returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchslm._tensors import Shape, per_item
from torchslm.model import SparseLinearModel
from torchslm.solvers import Posterior
from torchslm.solvers.results import normal_quantile

PER_SLICE = ("image", "std", "noise_std", "factor", "maps", "_noise")


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """An image with its error bars, as `reconstruct` and `assess` return it.

    Images are ``(..., H, W)`` or ``(..., D, H, W)``, in the data's own units.

    `model`, `y` and `posterior` take far more memory than the images, so they are kept only for a
    single slice or volume, or for its frames if they are joint. For a stack they are None.
    """

    image: Tensor
    """The best point estimate: complex, with its phase."""
    std: Tensor | None
    """The calibrated standard deviation of the image's magnitude; None without `uncertainty`."""
    noise_std: Tensor
    """The noise per real component, for each slice."""
    converged: bool
    """Whether every solve behind the image and the std met its tolerance."""
    factor: Tensor = field(repr=False)
    """image = factor · u, where u is the nearly real unknown of `model`.

    It is the image's smooth phase. Its size is 1, unless coils were mixed or `maps` do not have
    unit norm.
    """
    maps: Tensor | None = field(default=None, repr=False)
    """``(..., coils, H, W)``: the coils' images are maps · image. None in files of version 1."""
    model: SparseLinearModel | None = field(default=None, repr=False)
    """The model behind `posterior`, or behind `image` without `uncertainty`."""
    y: Tensor | None = field(default=None, repr=False)
    """The data of `model`: the k-space of its virtual coils, centred and weighted by its noise.

    A `posterior` on a trajectory has only the strongest of them, which hold 90% of the signal.
    """
    posterior: Posterior | None = field(default=None, repr=False)
    """The model's own posterior of u, not calibrated."""

    _noise: Tensor | None = field(default=None, repr=False)
    """What intervals add to `std`: the noise, less what the image shares with a full scan."""

    def interval(self, level: float = 0.9, *, factor: float = 1.0) -> tuple[Tensor, Tensor]:
        """Where each pixel's magnitude would lie in a fully sampled scan, as ``(low, high)``.

        That includes the full scan's noise. `factor` widens the interval, as `conformal_factor`
        finds.
        """
        reach = factor * normal_quantile(level) * self._spread()
        return (self.image.abs() - reach).clamp_min(0), self.image.abs() + reach

    def _spread(self) -> Tensor:
        if self.std is None:
            raise ValueError("this reconstruction has no std; it was made with uncertainty=False")
        if self._noise is not None:
            return self.std.hypot(self._noise)
        noise = per_item(self.noise_std, self.image.ndim - self.noise_std.ndim)
        return self.std.hypot(noise * self.factor.abs())


def joined(parts: Sequence[Reconstruction], order: Sequence[int], batch: Shape) -> Reconstruction:
    """Results with one batch axis each, as one; `order` gives their slices' places in it."""
    places = torch.tensor(order, device="cpu").argsort()
    tensors: dict[str, Any] = {"std": None}
    for name in PER_SLICE:
        if getattr(parts[0], name) is not None:
            values = torch.cat([getattr(part, name) for part in parts])
            tensors[name] = values[places.to(values.device)].reshape((*batch, *values.shape[1:]))
    return Reconstruction(converged=all(part.converged for part in parts), **tensors)


def reshaped(result: Reconstruction, batch: Shape) -> Reconstruction:
    """A result with one batch axis, with the axes `batch` in its place. Its model is unchanged."""
    found = {name: getattr(result, name) for name in PER_SLICE}
    return replace(
        result, **{n: x.reshape(*batch, *x.shape[1:]) for n, x in found.items() if x is not None}
    )
