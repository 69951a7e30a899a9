"""Sums over rings of k-space, and interpolation between them."""

import torch
from torch import Tensor

from torchslm._utils.tensors import flatten, like

_RINGS = 14


class Rings:
    """Overlapping rings, two to the octave. A sample is shared between the two nearest."""

    def __init__(self, radius: Tensor) -> None:
        """`radius` is each sample's distance from the zero frequency, in cycles per pixel."""
        place = (2 * (1 + 96 * radius).log2()).clamp_max(_RINGS - 1).flatten()
        # A product with this is repeatable on CUDA, which `index_add_` is not.
        self._shares = (
            1 - (place[:, None] - torch.arange(_RINGS, device=place.device)).abs()
        ).relu_()
        self._shape = radius.shape

    def sums(self, values: Tensor) -> Tensor:
        """From ``(..., *samples)`` to ``(..., rings)``."""
        return flatten(values, len(self._shape)) @ self._shares

    def spread(self, values: Tensor) -> Tensor:
        """From ``(..., rings)`` to ``(..., *samples)``, by interpolation."""
        return (values @ self._shares.T).unflatten(-1, self._shape)


def interpolated(values: Tensor, known: Tensor, default: float = 0.0) -> Tensor:
    """Interpolates along the last axis between the `known` values, and holds the outermost ones."""
    size = values.shape[-1]
    places = torch.arange(size, device=values.device).expand_as(known)
    before = places.where(known, -1).cummax(-1).values
    after = places.where(known, size).flip(-1).cummin(-1).values.flip(-1)
    before, after = before.where(before >= 0, after), after.where(after < size, before)
    low, high = (values.gather(-1, index.clamp(0, size - 1)) for index in (before, after))
    along = like(places - before, values) / (after - before).clamp_min(1)
    return low.lerp(high, along.clamp(0, 1)).where(known.any(-1, keepdim=True), default)
