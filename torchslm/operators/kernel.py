"""A base for operators whose kernels write in place."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchslm.operators.base import LinearOperator

Kernel = Callable[[Tensor], Tensor]


class KernelOperator(LinearOperator):
    """An operator without parameters, whose adjoint serves as its backward pass.

    That frees `_forward` and `_adjoint` to use ``out=``, and autograd saves nothing for them.
    """

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return _run(x, self._forward, self._adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return _run(y, self._adjoint, self._forward)

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError


def _run(x: Tensor, kernel: Kernel, adjoint: Kernel) -> Tensor:
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, kernel, adjoint)
    return kernel(x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, kernel: Kernel, adjoint: Kernel) -> Tensor:
        return kernel(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Kernel, Kernel], output: Tensor) -> None:
        _, ctx.kernel, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _run(gradient, ctx.adjoint, ctx.kernel), None, None
