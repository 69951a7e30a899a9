"""The Gaussian likelihood inside one solve."""

import math

import torch
from torch import Tensor

from torchslm._utils.checks import require, require_finite, require_positive
from torchslm._utils.tensors import abs2, in_field, like, total
from torchslm.model.block import Block


class Likelihood:
    """N(y | X u, σ²) on the rows that X reaches."""

    def __init__(self, block: Block, y: Tensor, noise_std: Tensor) -> None:
        require_positive(noise_std, "noise_std")
        self.block = block
        self.y = torch.where(block.live, in_field(y, block.reference.dtype), 0)
        require_finite(self.y, "y")
        noise_std = like(noise_std, y)
        self.noise_std = noise_std.reshape((1,) * (block.ndim - noise_std.ndim) + noise_std.shape)
        self.weight = self.noise_std**-2
        self.rhs = block.adjoint(self.weight * self.y)
        require(
            self.rhs.isfinite().all() & (self.weight.log().abs() < _log_range(y)).all(),
            f"noise_std or y is outside the range that {y.dtype} can square; "
            "rescale the data, or use double precision",
        )

    @property
    def rows(self) -> Tensor:
        """m, the number of real measurements of each item."""
        return self.block.components * total(self.block.live, self.block.ndim)

    def normal(self, x: Tensor) -> Tensor:
        """XᵀX x/σ²."""
        return self.block.weighted_normal(self.weight, x)

    def gradient(self, u: Tensor) -> Tensor:
        """Xᵀ(Xu − y)/σ².

        The residual comes first. Subtracting after `normal` would leave rounding errors of the
        data's size in directions that only the prior holds.
        """
        return self.block.adjoint(self.weight * (self.block.operator(u) - self.y))

    def misfit(self, u: Tensor) -> Tensor:
        """‖y − Xu‖²/σ² for each item."""
        return total(abs2((self.y - self.block.operator(u)) / self.noise_std), self.block.ndim)

    def log_normaliser(self) -> Tensor:
        each = -(self.noise_std.log() + math.log(2 * math.pi) / 2) * self.block.components
        return total(each * self.block.live, self.block.ndim)


def _log_range(y: Tensor) -> float:
    return 0.8 * math.log(torch.finfo(y.dtype).max)
