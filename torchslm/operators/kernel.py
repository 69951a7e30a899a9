"""A base for operators whose kernels write in place."""

from typing import Any

import torch
from torch import Tensor

from torchslm._utils.tracing import is_eager
from torchslm.operators.base import LinearOperator


class KernelOperator(LinearOperator):
    """An operator without parameters, whose adjoint serves as its backward pass.

    That frees `_forward` and `_adjoint` to use ``out=``, and autograd saves nothing for them.
    Tracers and `torch.func` cannot follow such kernels, so they get `_plain_forward` and
    `_plain_adjoint`: the same maps in out-of-place torch operations.
    """

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return self._run(x, transpose=False)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self._run(y, transpose=True)

    def _run(self, x: Tensor, *, transpose: bool) -> Tensor:
        if not is_eager(x):
            return self._plain_adjoint(x) if transpose else self._plain_forward(x)
        if x.requires_grad and torch.is_grad_enabled():
            return _Linear.apply(x, self, transpose)
        return self._adjoint(x) if transpose else self._forward(x)

    def _forward(self, x: Tensor) -> Tensor:
        return self._plain_forward(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._plain_adjoint(y)

    def _plain_forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _plain_adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: KernelOperator, transpose: bool) -> Tensor:
        return operator._adjoint(x) if transpose else operator._forward(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.operator._run(gradient, transpose=not ctx.transpose), None, None
