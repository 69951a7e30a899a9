"""What solvers return."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchslm._checks import count as checked_count
from torchslm._tensors import seeded
from torchslm.callbacks import Iteration, Step
from torchslm.potentials.bounds import Width
from torchslm.variances.base import Covariance


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """The Gaussian approximation N(mean, A⁻¹) that `DoubleLoop` found."""

    mean: Tensor
    variance: Tensor
    """E|u − mean|², shaped like u."""
    gamma: tuple[Tensor, ...]
    """For each term, the width of each group's Gaussian bound."""
    log_partition: Tensor
    """The lower bound on log Z of each item, with the potentials unnormalised."""
    converged: bool
    """Whether every item met the tolerance."""
    converged_items: Tensor
    method: str
    """How the variances were found."""
    history: tuple[Iteration, ...] = field(repr=False)
    _widths: list[Width] = field(repr=False)
    _covariance: Covariance = field(repr=False)

    @property
    def std(self) -> Tensor:
        return self.variance.sqrt()

    @torch.no_grad()
    def sample(self, count: int, *, generator: torch.Generator | None = None) -> Tensor:
        """`count` draws, on a new first axis. Without a `generator`, each call gives the same."""
        generator = seeded(0) if generator is None else generator
        return self.mean + self._covariance.draw(checked_count(count, "count"), generator)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """A point estimate."""

    mean: Tensor
    """The estimate. It is named as in `Posterior`, so that solvers can stand in for each other."""
    objective: Tensor
    """The criterion that the solver minimised, for each item."""
    converged: bool
    """Whether every item met the tolerance."""
    converged_items: Tensor
    history: tuple[Step, ...] = field(repr=False)
