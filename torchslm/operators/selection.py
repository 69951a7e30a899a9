"""Picking elements."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import as_shape, require
from torchslm._utils.sums import summed_at
from torchslm._utils.tensors import as_tensor, flatten
from torchslm.operators.base import LinearOperator


class Selection(LinearOperator):
    """Pick elements of a tensor of `shape`, as a flat vector.

    `index` is a boolean mask that broadcasts to `shape`, or positions in the flattened input.
    Positions may repeat.

    >>> Selection((2, 2), [3, 0])(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([4., 1.])
    """

    index: Tensor

    def __init__(self, shape: int | Sequence[int], index: Any) -> None:
        shape, index = as_shape(shape), as_tensor(index)
        size = math.prod(shape)
        if index.dtype == torch.bool:
            try:
                index = index.expand(shape).flatten().nonzero()[:, 0]
            except RuntimeError:
                raise ValueError(
                    f"a mask of shape {tuple(index.shape)} does not broadcast to {shape}"
                ) from None
        elif index.ndim != 1 or index.is_floating_point() or index.is_complex():
            raise ValueError("index must be a boolean mask or a flat list of integer positions")
        require((index >= 0) & (index < size), f"positions must lie in 0 to {size - 1}")
        super().__init__(shape, len(index))
        self._store("index", index.long())

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return flatten(x, len(self.in_shape)).index_select(-1, self.index.to(x.device))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return summed_at(y, self.index, math.prod(self.in_shape)).unflatten(-1, self.in_shape)

    def _normal_diagonal(self, weight: Tensor) -> Tensor:
        return self.adjoint(weight)
