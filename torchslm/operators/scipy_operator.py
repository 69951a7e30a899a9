"""SciPy's linear operators as ours."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator as Foreign
from torch import Tensor

from torchslm._utils.tensors import as_complex, as_tensor, batch_of, like
from torchslm.operators.kernel import KernelOperator


class SciPyOperator(KernelOperator):
    """A `scipy.sparse.linalg.LinearOperator`. Its products run in NumPy, on the CPU."""

    _wraps_foreign_code = True
    _unit: Tensor

    def __init__(
        self,
        matrix: Foreign,
        *,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
    ) -> None:
        rows, columns = matrix.shape
        super().__init__(in_shape or columns, out_shape or rows)
        if (math.prod(self.out_shape), math.prod(self.in_shape)) != (rows, columns):
            raise ValueError(f"a {rows}×{columns} matrix cannot map {self.extra_repr()}")
        self._matrix = matrix
        # Gives a model that has no y this operator's precision, and follows `.to(device)`.
        self._store("_unit", np.ones(1, np.result_type(matrix.dtype, np.float32)))
        try:
            matrix.rmatvec(np.zeros(rows, matrix.dtype))
        except NotImplementedError:
            raise ValueError("a SciPy LinearOperator needs rmatvec, which is its adjoint") from None

    def _run(self, x: Tensor, *, transpose: bool) -> Tensor:
        return super()._run(as_complex(x) if self._unit.is_complex() else x, transpose=transpose)

    def _plain_forward(self, x: Tensor) -> Tensor:
        return self._apply_to(self._matrix.matvec, x, len(self.in_shape), self.out_shape)

    def _plain_adjoint(self, y: Tensor) -> Tensor:
        return self._apply_to(self._matrix.rmatvec, y, len(self.out_shape), self.in_shape)

    def _apply_to(
        self, product: Callable[[Any], Any], x: Tensor, ndim: int, shape: Sequence[int]
    ) -> Tensor:
        """One flat vector at a time: SciPy would hand a batch to `matvec` as columns ``(n, 1)``."""
        if x.is_complex() and not self._unit.is_complex():
            return torch.complex(
                *(self._apply_to(product, p, ndim, shape) for p in (x.real, x.imag))
            )
        batch = batch_of(x, ndim)
        vectors = np.array(x.numpy(force=True)).reshape(math.prod(batch), -1)
        results = as_tensor(np.stack([product(vector) for vector in vectors]))
        return like(results, x).to(x.dtype).reshape(*batch, *shape)
