"""Kronecker products."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchslm.operators.base import LinearOperator

Map = Callable[[Tensor], Tensor]


class Kronecker(LinearOperator):
    """first ⊗ second: `first` acts on the leading axes of the input, and `second` on the rest.

    The factors have no batch axes of their own. A factor that is only real-linear, such as `Imag`,
    is applied in the order `second`, then `first`.

    >>> from torchslm.operators import Identity, Matrix
    >>> Kronecker(Matrix(torch.ones(1, 2)), Identity(3))(torch.ones(2, 3))
    tensor([[2., 2., 2.]])
    """

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__((*first.in_shape, *second.in_shape), (*first.out_shape, *second.out_shape))
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return self._leading(self.first, self.second(x))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self.second.adjoint(self._leading(self.first.adjoint, y))

    def normal(self, x: Tensor) -> Tensor:
        self._check_input(x)
        y = self._leading(self.first.normal, self.second(x))
        return self.second.adjoint(y)

    def _leading(self, apply: Map, x: Tensor) -> Tensor:
        """Apply a map with the axes of `second`'s output moved out of its way, to the front."""
        count = len(self.second.out_shape)
        front, back = list(range(count)), list(range(-count, 0))
        return torch.movedim(apply(torch.movedim(x, back, front)), front, back)
