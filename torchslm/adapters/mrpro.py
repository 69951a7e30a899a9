"""MRpro's linear operators as ours."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchslm._checks import as_shape
from torchslm._extras import optional
from torchslm._tensors import as_complex
from torchslm.operators import LinearOperator
from torchslm.operators.base import reference_tensor

__all__ = ["Operator"]


class Operator(LinearOperator):
    """An MRpro `operator` on complex tensors of `in_shape`, such as ``(1, 1, 1, H, W)``.

    Both shapes keep MRpro's axes: other, coils, z, y and x.
    """

    def __init__(self, operator: Any, in_shape: Sequence[int]) -> None:
        if not isinstance(operator, optional("mrpro.operators", "mrpro").LinearOperator):
            raise TypeError(f"expected an MRpro LinearOperator, got {type(operator).__name__}")
        (response,) = operator(as_complex(reference_tensor(operator)).new_zeros(as_shape(in_shape)))
        super().__init__(in_shape, response.shape)
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return self.operator(as_complex(x))[0]

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self.operator.adjoint(as_complex(y))[0]
