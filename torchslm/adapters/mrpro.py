"""MRpro's linear operators as ours."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import as_shape
from torchslm._utils.extras import optional
from torchslm._utils.tensors import Shape, as_complex, batch_of
from torchslm.operators import LinearOperator
from torchslm.operators.base import reference_tensor

__all__ = ["Operator"]


class Operator(LinearOperator):
    """An MRpro `operator` on complex tensors of `in_shape`, such as ``(1, 1, 1, H, W)``.

    Both shapes keep MRpro's axes: other, coils, z, y and x. The items of a batch go to MRpro one
    at a time, since its operators may count axes from the front, or put new ones there.
    """

    def __init__(self, operator: Any, in_shape: Sequence[int]) -> None:
        if not isinstance(operator, optional("mrpro.operators", "mrpro").LinearOperator):
            raise TypeError(f"expected an MRpro LinearOperator, got {type(operator).__name__}")
        (response,) = operator(as_complex(reference_tensor(operator)).new_zeros(as_shape(in_shape)))
        super().__init__(in_shape, response.shape)
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return _each(lambda item: self.operator(item)[0], x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return _each(self._adjoint, y, self.out_shape, self.in_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        (x,) = self.operator.adjoint(y)
        if x.ndim == 0:  # MRpro's `ZeroOp` returns one number for any shape.
            return x.to(y).expand(self.in_shape)
        # Where the forward map broadcast its input, MRpro's adjoint leaves the sum to its caller.
        try:
            return x.sum_to_size(self.in_shape)
        except RuntimeError:
            raise ValueError(
                f"the adjoint of {type(self.operator).__name__} returns shape {tuple(x.shape)}, "
                f"so it does not act on in_shape {self.in_shape}"
            ) from None


def _each(function: Callable[[Tensor], Tensor], x: Tensor, source: Shape, target: Shape) -> Tensor:
    """Apply a map from shape `source` to shape `target` to each item of a batch."""
    x, shape = as_complex(x), (*batch_of(x, len(source)), *target)
    if x.numel() == 0:
        return x.new_zeros(shape)
    return torch.stack([function(item) for item in x.reshape(-1, *source).unbind()]).reshape(shape)
