"""Exact variances by dense factorisation."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.tensors import white_noise
from torchslm.model.precision import Precision
from torchslm.variances.base import Covariance, Estimator
from torchslm.variances.memory import require_memory
from torchslm.variances.woodbury import Woodbury, suits_woodbury


@dataclass(frozen=True)
class Exact(Estimator):
    """Variances from the Cholesky factor of A, in O(n³) time and O(n²) memory.

    Where every term's operator is the identity and there are m ≤ n/2 measurements, the Woodbury
    identity brings that down to O(n m²) and O(n m). `Posterior.method` says which ran.
    """

    def _fit(self, precision: Precision, previous: Covariance | None) -> Covariance:
        return Woodbury(precision) if suits_woodbury(precision.problem) else Cholesky(precision)


class Cholesky(Covariance):
    method = "exact (Cholesky)"
    is_factored = True

    def __init__(self, precision: Precision) -> None:
        super().__init__(precision)
        space = self.space
        require_memory(space, 4 * space.size**2, "Exact()")
        factor, failed = torch.linalg.cholesky_ex(precision.dense())
        if bool(failed.any()):
            raise ValueError(singular_message(factor))
        self.log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        self.rank = space.size
        identity = torch.diag(space.reference.real.new_ones(space.size))
        # The rows of L⁻¹ are the vectors v.
        self._rows = torch.linalg.solve_triangular(factor, identity, upper=False).contiguous()

    def columns(self) -> Iterator[Tensor]:
        for rows in self._rows.split(self.space.chunk, -2):
            yield self.space.from_pairs(rows.movedim(-2, 0))

    def solve(self, rhs: Tensor) -> Tensor:
        x = self.space.to_pairs(self.space.expand(rhs)).movedim(0, -2)
        return self.space.from_pairs((x @ self._rows.mT @ self._rows).movedim(-2, 0))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        noise = white_noise((*self.space.batch, count, self.space.size), self._rows, generator)
        return self.space.from_pairs((noise @ self._rows).movedim(-2, 0))


def singular_message(reference: Tensor) -> str:
    return (
        f"the precision matrix A is singular to the precision of {reference.dtype}; "
        "use double precision, a larger noise_std, or a term that covers every direction"
    )
