"""Exact variances from a factorisation of the size of the data."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchslm._utils.tensors import add_all, to_pairs, white_noise
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.variances.base import Covariance
from torchslm.variances.memory import require_memory


def suits_woodbury(problem: Problem) -> bool:
    """Whether the prior's precision is diagonal, and there are at most n/2 measurements."""
    if problem.likelihood is None or not all(site.block.is_identity for site in problem.sites):
        return False
    return 0 < 2 * problem.likelihood.block.live_rows <= problem.space.size


class Woodbury(Covariance):
    """A⁻¹ = Γ^(1/2) (I + GᵀG)⁻¹ Γ^(1/2), with G = XΓ^(1/2)/σ = U S V, in O(n m²) time."""

    method = "exact (Woodbury)"
    is_factored = True

    def __init__(self, precision: Precision) -> None:
        super().__init__(precision)
        space, likelihood = self.space, precision.problem.likelihood
        assert likelihood is not None
        block = likelihood.block
        require_memory(space, 4 * block.live_rows * space.size, "Exact()")
        prior = add_all(precision.row_weights[:-1]) + space.zeros().real
        self._root = space.to_pairs(prior.rsqrt()).repeat_interleave(space.components, -1)
        rows = [space.expand(block.adjoint(e / likelihood.noise_std)) for e in block.row_basis()]
        matrix = (space.to_pairs(torch.cat(rows)) * self._root).movedim(0, -2)
        _, values, self._v = torch.linalg.svd(matrix, full_matrices=False)
        self._squares = values.square()
        self._column_energy = matrix.square().sum(-2)
        self.log_det = self._squares.log1p().sum(-1) - 2 * self._root.log().sum(-1)
        self.rank = space.size

    @cached_property
    def diagonal(self) -> Tensor:
        explained = (self._squares / (1 + self._squares))[..., None] * self._v.square()
        # The subtraction cancels where the data dominate, and 1/Aᵢᵢ is a true lower limit.
        left = (1 - explained.sum(-2)).maximum(1 / (1 + self._column_energy))
        variance = (left * self._root.square()).unflatten(-1, (*self.space.shape, -1))
        return variance.sum(-1)

    def columns(self) -> Iterator[Tensor]:
        space = self.space
        positions = torch.arange(space.size, device=self._v.device)
        for chunk in positions.split(space.chunk):
            basis = (chunk[:, None] == positions).to(self._v.dtype)
            yield self._colour(basis.expand(*space.batch, -1, -1))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        shape = (*self.space.batch, count, self.space.size)
        return self._colour(white_noise(shape, self._v, generator))

    def solve(self, rhs: Tensor) -> Tensor:
        x = to_pairs(self.space.expand(rhs), self.space.ndim).movedim(0, -2)
        return self._colour(self._shrink(x * self._root[..., None, :]))

    def _shrink(self, x: Tensor) -> Tensor:
        """(I + GᵀG)^(−1/2) on the rows of `x`."""
        removed = 1 - (1 + self._squares).rsqrt()
        return x - ((x @ self._v.mT) * removed[..., None, :]) @ self._v

    def _colour(self, x: Tensor) -> Tensor:
        return self.space.from_pairs((self._shrink(x) * self._root[..., None, :]).movedim(-2, 0))
