"""Several operators on one input."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._utils.tensors import add_all, flatten
from torchslm.operators.base import LinearOperator


class Stack(LinearOperator):
    """The operators' outputs, flattened and joined into one vector.

    If any output is complex, the whole vector is. `normal` keeps each operator's fast form.
    """

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        shapes = [operator.in_shape for operator in operators]
        if len(set(shapes)) != 1:
            raise ValueError(f"a stack needs operators with one input shape, got {shapes}")
        sizes = [math.prod(operator.out_shape) for operator in operators]
        super().__init__(shapes[0], sum(sizes))
        self.operators: Any = nn.ModuleList(operators)
        self._sizes = sizes

    def join(self, outputs: Sequence[Tensor]) -> Tensor:
        """Lay out one tensor for each operator, such as its measurements, as the stack's output."""
        parts = []
        for operator, output in zip(self.operators, outputs, strict=True):
            operator._check_output(output)
            parts.append(flatten(output, len(operator.out_shape)))
        batch = torch.broadcast_tensors(*(part[..., :0] for part in parts))[0].shape[:-1]
        return torch.cat([part.expand(*batch, -1) for part in parts], dim=-1)

    def split(self, y: Tensor) -> list[Tensor]:
        """Undo `join`."""
        self._check_output(y)
        parts = zip(self.operators, y.split(self._sizes, dim=-1), strict=True)
        return [part.reshape((*y.shape[:-1], *operator.out_shape)) for operator, part in parts]

    def forward(self, x: Tensor) -> Tensor:
        return self.join([operator(x) for operator in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(self.operators, self.split(y), strict=True)
        return add_all(operator.adjoint(part) for operator, part in parts)

    def normal(self, x: Tensor) -> Tensor:
        return add_all(operator.normal(x) for operator in self.operators)

    def _normal_diagonal(self, weight: Tensor) -> Tensor | None:
        parts = zip(self.operators, self.split(weight), strict=True)
        diagonals = [operator._normal_diagonal(part) for operator, part in parts]
        return None if any(d is None for d in diagonals) else add_all(diagonals)
