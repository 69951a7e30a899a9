"""The autograd node that ties a solution to its optimality conditions."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchslm._utils.autocast import full_precision
from torchslm._utils.checks import ConvergenceWarning
from torchslm._utils.tensors import in_field

Adjoint = Callable[..., Sequence[Tensor | None]]


def attach(values: Sequence[Tensor], conditions: Sequence[Tensor], adjoint: Adjoint) -> Any:
    """Copies of `values` whose cotangents `adjoint` turns into those of `conditions`."""
    return _Implicit.apply(adjoint, len(values), *values, *conditions)


def require_converged(converged: Tensor, solver: str, iterations: int) -> None:
    if not bool(converged.all()):
        warnings.warn(
            f"the gradient of {solver} did not converge in {iterations} iterations; "
            "raise max_iter or tol, or use double precision",
            ConvergenceWarning,
            stacklevel=2,
        )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: Adjoint, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint, ctx.dtypes = adjoint, [tensor.dtype for tensor in tensors[count:]]
        ctx.sizes = [value.abs().max() for value in tensors[:count]]
        return tuple(value.clone() for value in tensors[:count])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        # The solves square their right-hand sides, which a scaled loss could take out of range.
        pairs = zip(cotangents, ctx.sizes, strict=True)
        scale = torch.stack([g.abs().max() * size.where(size > 0, 1) for g, size in pairs]).max()
        # An overflow is passed on as NaN, so that a GradScaler skips the step.
        unit = (scale > 0) & scale.isfinite()
        with full_precision():
            found = ctx.adjoint(*(torch.where(unit, g / scale, 0) for g in cotangents))
        results = [
            None if g is None else in_field(g, dtype) * scale
            for g, dtype in zip(found, ctx.dtypes, strict=True)
        ]
        return (None,) * (2 + len(cotangents)) + tuple(results)
