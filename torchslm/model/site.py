"""A term inside one solve."""

from functools import cached_property

import torch
from torch import Tensor

from torchslm._utils.checks import require
from torchslm._utils.tensors import like, per_item, real_product, total
from torchslm.model.block import Block
from torchslm.model.term import Term
from torchslm.potentials.bounds import DeterminantBound, Width


class Site:
    """A term's rows, groups and potential. Per-group tensors have `ndim` axes after the batch."""

    def __init__(self, term: Term, block: Block) -> None:
        term.potential._check()
        self.term, self.block, self.potential = term, block, term.potential
        self.grouping = term._grouping
        self.ndim = len(self.grouping.shape)
        # Real components in each group.
        self.size = block.components * self.grouping.sum(like(block.live, block.reference))
        self.live = self.size > 0
        self.is_scalar = self.grouping.trivial and block.components == 1
        self.tilt = self.potential._tilt(block.reference)
        if self.tilt is not None and not self.is_scalar:
            raise ValueError(
                f"{type(self.potential).__name__} is not even, so it takes neither groups nor "
                "complex coefficients"
            )

    def coefficients(self, u: Tensor) -> Tensor:
        return self.term._coefficients(u)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product within each group."""
        return self.grouping.sum(real_product(a, b))

    def spread(self, values: Tensor) -> Tensor:
        return self.grouping.spread(values)

    def sum(self, values: Tensor) -> Tensor:
        """Add up the live groups of each item."""
        return total(torch.where(self.live, values, 0), self.ndim)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the live groups of each item."""
        return self.sum(values) / total(self.live, self.ndim).clamp_min(1)

    def per_item(self, values: Tensor) -> Tensor:
        return per_item(values, self.ndim)

    def force(self, s: Tensor, gamma: Tensor) -> Tensor:
        """The gradient s/γ − b of the bound's penalty."""
        force = s * self.spread(1 / gamma)
        return force if self.tilt is None else force - self.tilt

    def bound(self, kind: str, z: Tensor, at: Width) -> DeterminantBound:
        """Refit the bound on log|A| to variances `z`, which are kept positive for zero rows too."""
        size = self.size.clamp_min(1)
        z = torch.where(self.live, z, self.typical).maximum(self.block.space.eps**2 * at.gamma)
        return DeterminantBound.fit(kind, z, at, size)

    def bound_parts(self, s: Tensor, width: Width) -> tuple[Tensor, Tensor]:
        """h(γ) and sᵀΓ⁻¹s − 2bᵀs for each item. A zero row is a constant factor, taken exactly."""
        x = self.dot(s, s)
        touch = torch.where(self.live, width.touch, x)
        h = -touch / width.gamma - 2 * self.potential.g(touch)
        fit = x / width.gamma if self.tilt is None else x / width.gamma - 2 * self.tilt * s
        return total(h, self.ndim), total(fit, self.ndim)

    @cached_property
    @torch.no_grad()
    def typical(self) -> Tensor:
        """A squared norm on the potential's own scale, where solvers start: x = γ(x)/2."""
        x = self.potential._typical(self.block.reference.real.new_ones(()))
        require(
            x.isfinite() & (x > 0) & self.potential._width(x).gamma.isfinite(),
            f"{type(self.potential).__name__} is not super-Gaussian: g(x) must be decreasing",
        )
        return x.reshape((1,) * (self.ndim - x.ndim) + x.shape)

    @cached_property
    def is_log_concave(self) -> bool:
        return self.potential._is_log_concave(self.typical)
