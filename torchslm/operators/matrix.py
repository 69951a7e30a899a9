"""Dense and sparse matrices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchslm._utils.checks import require_finite
from torchslm._utils.tensors import abs2, as_tensor, flatten, like
from torchslm.operators.base import LinearOperator
from torchslm.operators.scipy_operator import SciPyOperator
from torchslm.operators.sparse import SparsePattern


class Matrix(LinearOperator):
    """Multiplication by a matrix: dense, torch sparse or SciPy sparse, real or complex.

    `in_shape` and `out_shape` say how the columns and the rows are laid out; they default to flat.
    `intercept` adds a last column of ones. A SciPy `LinearOperator` is taken too, and stays one.

    >>> Matrix(torch.tensor([[1.0, 2.0]]))(torch.ones(3, 2)).shape
    torch.Size([3, 1])
    """

    values: Tensor
    pattern: SparsePattern | None

    def __new__(cls, matrix: Any = None, *others: Any, **options: Any) -> Any:
        if cls is Matrix and isinstance(matrix, scipy.sparse.linalg.LinearOperator):
            if options.pop("intercept", False):
                raise ValueError("a SciPy LinearOperator must supply an intercept's column itself")
            return SciPyOperator(matrix, *others, **options)
        return super().__new__(cls)

    def __init__(
        self,
        matrix: Any,
        *,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        intercept: bool = False,
    ) -> None:
        if not scipy.sparse.issparse(matrix):
            matrix = as_tensor(matrix)
        if matrix.ndim != 2:
            raise ValueError(f"a matrix has two axes, got shape {tuple(matrix.shape)}")
        matrix = _with_ones(matrix) if intercept else matrix
        rows, columns = matrix.shape
        super().__init__(in_shape or columns, out_shape or rows)
        if (math.prod(self.out_shape), math.prod(self.in_shape)) != (rows, columns):
            raise ValueError(f"a {rows}×{columns} matrix cannot map {self.extra_repr()}")
        indices, values = _entries(matrix)
        require_finite(values, "the matrix")
        self._store("values", values)
        self.pattern = None if indices is None else SparsePattern(indices, rows, columns)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        y = self._multiply(like(self.values, x), flatten(x, len(self.in_shape)), transpose=False)
        return y.reshape(*y.shape[:-1], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self._transposed(like(self.values, y).conj(), y)

    def _normal_diagonal(self, weight: Tensor) -> Tensor | None:
        return self._transposed(abs2(like(self.values, weight)), weight)

    def _transposed(self, values: Tensor, y: Tensor) -> Tensor:
        x = self._multiply(values, flatten(y, len(self.out_shape)), transpose=True)
        return x.reshape(*x.shape[:-1], *self.in_shape)

    def _multiply(self, values: Tensor, x: Tensor, *, transpose: bool) -> Tensor:
        if self.pattern is not None:
            return self.pattern.multiply(values, x, transpose=transpose)
        dtype = torch.promote_types(values.dtype, x.dtype)
        return x.to(dtype) @ (values if transpose else values.mT).to(dtype)


def _with_ones(matrix: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.hstack([matrix, np.ones((matrix.shape[0], 1), matrix.dtype)])
    if isinstance(matrix, torch.nn.Parameter):
        raise ValueError("a Parameter is kept as it is, so give it the intercept's column yourself")
    ones = torch.ones(len(matrix), 1, dtype=matrix.dtype, device=matrix.device)
    if matrix.layout != torch.strided:
        matrix, ones = matrix.to_sparse_coo(), ones.to_sparse_coo()
    return torch.cat([matrix, ones], 1)


def _entries(matrix: Any) -> tuple[Tensor | None, Tensor]:
    """A sparse matrix's indices and values in row order, or None and a dense matrix."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr().tocoo()
        return as_tensor(np.stack([matrix.row, matrix.col])).long(), as_tensor(matrix.data)
    if matrix.layout == torch.strided:
        return None, matrix
    matrix = matrix.to_sparse_coo().coalesce()
    return matrix.indices().clone(), matrix.values().clone()
