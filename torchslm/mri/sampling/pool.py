"""The candidates of a design."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape


@dataclass(frozen=True)
class Pool:
    """The candidates: each is all the samples at one index along `axes`, counted from the end."""

    samples: Shape
    axes: tuple[int, ...]
    available: Tensor
    """Which candidates the training data holds, with one axis for each of `axes`."""
    shift: Shape
    """How far each axis of k-space was rolled. Everything here is in rolled positions."""

    def mask(self, chosen: Sequence[int]) -> Tensor:
        indices = torch.tensor(chosen, dtype=torch.long, device=self.available.device)
        flags = torch.zeros_like(self.available).flatten().index_fill_(0, indices, True)
        return flags.reshape(self.available.shape)

    def spread(self, mask: Tensor) -> Tensor:
        """A mask of candidates, as one that broadcasts against the samples."""
        sizes = enumerate(self.samples, -len(self.samples))
        return mask.reshape([size if axis in self.axes else 1 for axis, size in sizes])

    def unrolled(self, values: Tensor) -> Tensor:
        return values.roll([-self.shift[axis] for axis in self.axes], list(range(values.ndim)))

    def positions(self, chosen: Sequence[int]) -> Tensor:
        """Flat indices in the user's own k-space."""
        indices = torch.arange(self.available.numel(), device=self.available.device)
        steps, axes = [self.shift[axis] for axis in self.axes], list(range(len(self.axes)))
        return indices.reshape(self.available.shape).roll(steps, axes).flatten()[list(chosen)]
