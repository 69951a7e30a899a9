"""The space of the unknown in one solve."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, from_pairs, in_field, to_pairs


@dataclass(frozen=True)
class Space:
    """Tensors of shape ``(*batch, *shape)``, of the dtype and device of `reference`.

    Sets of vectors, such as draws, have one more axis in front.
    """

    shape: Shape
    batch: Shape
    reference: Tensor
    outputs: int = 0
    """The elements of one item's measurements, which with coils outnumber its own."""
    separate_axes: int = 0
    """How many leading axes of `shape` count parts that no operator ties together."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def wave_axes(self) -> Shape:
        """The axes along which Fourier waves run, counted from the end."""
        return tuple(range(self.separate_axes - self.ndim, 0))

    @property
    def components(self) -> int:
        """Real numbers in one element."""
        return 2 if self.reference.is_complex() else 1

    @property
    def size(self) -> int:
        """n, the number of real dimensions."""
        return self.components * math.prod(self.shape)

    @property
    def eps(self) -> float:
        return torch.finfo(self.reference.dtype).eps

    @property
    def chunk(self) -> int:
        """How many vectors to work on together: enough to spread the overhead of a call.

        On a CPU, temporaries that outgrow the cache cost several times more for each vector.
        """
        budget = 2**20 if self.reference.device.type == "cpu" else 2**24
        return max(1, budget // (max(self.size, self.outputs) * math.prod(self.batch)))

    def shared(self, count: int, shape: Shape | None = None) -> Shape:
        """The shape of `count` vectors that all items share, so that batching changes no item."""
        return (count, *(1,) * len(self.batch), *(self.shape if shape is None else shape))

    def zeros(self) -> Tensor:
        return self.reference.new_zeros((*self.batch, *self.shape))

    def for_items(self, value: float | bool) -> Tensor:
        """One number or flag for each item."""
        dtype = torch.bool if isinstance(value, bool) else self.reference.dtype.to_real()
        return self.reference.new_full(self.batch, value, dtype=dtype)

    def project(self, x: Tensor) -> Tensor:
        """The part of an adjoint's result that lies in this space."""
        return in_field(x, self.reference.dtype)

    def expand(self, x: Tensor) -> Tensor:
        """Give every item its own view of shared vectors."""
        return x.expand(*x.shape[: -self.ndim - len(self.batch)], *self.batch, *self.shape)

    def to_pairs(self, x: Tensor) -> Tensor:
        return to_pairs(x, self.ndim)

    def from_pairs(self, x: Tensor) -> Tensor:
        return from_pairs(x, self.shape, self.reference.dtype)
