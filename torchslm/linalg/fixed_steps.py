"""A fixed number of conjugate-gradient steps: differentiable, and with no waits for a GPU."""

import torch
from torch import Tensor

from torchslm._utils.compiling import hot
from torchslm._utils.tensors import Map, Shape, ratio


def fixed_steps(apply: Map, rhs: Tensor, axes: Shape, precondition: Map, steps: int) -> Tensor:
    """About A⁻¹ `rhs`, for complex systems that each span `axes`, which count from the end."""
    axes = (*(axis - 1 for axis in axes), -1)
    x, residual, direction = rhs.real.new_zeros(()), _pairs(rhs), _pairs(precondition(rhs))
    energy = _dot(residual, direction, axes)
    for step in range(steps):
        product = _pairs(apply(torch.view_as_complex(direction)))
        x, residual = _advanced(x, residual, direction, product, energy, axes)
        if step + 1 < steps:
            reduced = _pairs(precondition(torch.view_as_complex(residual)))
            direction, energy = _turned(residual, reduced, direction, energy, axes)
    return torch.view_as_complex(x)


def _pairs(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj().contiguous())


def _dot(a: Tensor, b: Tensor, axes: Shape) -> Tensor:
    return (a * b).sum(axes, keepdim=True)


@hot
def _advanced(
    x: Tensor, residual: Tensor, direction: Tensor, product: Tensor, energy: Tensor, axes: Shape
) -> tuple[Tensor, Tensor]:
    length = ratio(energy, _dot(direction, product, axes))
    return x.addcmul(length, direction), residual.addcmul(length, product, value=-1)


@hot
def _turned(
    residual: Tensor, reduced: Tensor, direction: Tensor, previous: Tensor, axes: Shape
) -> tuple[Tensor, Tensor]:
    energy = _dot(residual, reduced, axes)
    return reduced.addcmul(ratio(energy, previous), direction), energy
