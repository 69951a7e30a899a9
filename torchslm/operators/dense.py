"""The matrix of an operator, found by applying it to a basis."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, as_complex, batch_of, flatten, to_pairs


class Map(Protocol):
    in_shape: Shape
    out_shape: Shape

    def __call__(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


def dense_matrix(operator: Map, reference: Tensor) -> Tensor:
    """See `LinearOperator.to_dense`. `reference` gives the device and the precision."""
    size, ndim = math.prod(operator.in_shape), len(operator.out_shape)
    response = operator(reference.new_zeros(operator.in_shape))
    basis = torch.eye(size, dtype=reference.dtype, device=reference.device)
    basis = basis.reshape(size, *(1,) * len(batch_of(response, ndim)), *operator.in_shape)
    if not operator.adjoint(response).is_complex():
        return flatten(operator(basis), ndim).movedim(0, -1)

    of_real, of_imaginary = operator(as_complex(basis)), operator(1j * basis)
    rounding = 100 * torch.finfo(reference.dtype).eps * of_real.abs().max()
    if (of_imaginary - 1j * of_real).abs().max() <= rounding:
        return flatten(of_real, ndim).movedim(0, -1)
    columns = torch.stack([of_real, of_imaginary], dim=1).flatten(0, 1)
    return to_pairs(columns, ndim).movedim(0, -1)
