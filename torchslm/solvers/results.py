"""What solvers return."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchslm._checks import batch_over, require_positive
from torchslm._checks import count as checked_count
from torchslm._tensors import as_tensor, batch_of, like, seeded
from torchslm.callbacks import Iteration, Step
from torchslm.model.block import Block
from torchslm.model.term import require_operator
from torchslm.operators import LinearOperator
from torchslm.potentials.bounds import Width
from torchslm.variances.base import Covariance


@dataclass(frozen=True, kw_only=True, eq=False)
class Prediction:
    """The Gaussian marginals of a linear function of the unknown."""

    mean: Tensor
    variance: Tensor
    """E|value − mean|² of each element."""

    @property
    def std(self) -> Tensor:
        return self.variance.sqrt()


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
    def predict(self, operator: LinearOperator, *, noise_std: Any = None) -> Prediction:
        """The mean and variance of operator(u), with all correlations in u counted.

        With `noise_std`, per real component, they are those of a new noisy measurement. The
        variance is exact if the operator has no more rows than the estimator has draws or Lanczos
        steps. Otherwise it has the estimator's error.
        """
        require_operator(operator, "the operator to predict")
        mean = operator(self.mean)
        if batch_of(mean, len(operator.out_shape)) != self.converged_items.shape:
            raise ValueError("the operator to predict has batch axes that the posterior lacks")
        block = Block(operator, self._covariance.space, None)
        variance = self._covariance.row_variance(block)
        if noise_std is not None:
            noise = like(as_tensor(noise_std), mean)
            require_positive(noise, "noise_std")
            batch_over(noise, operator.out_shape, "noise_std")
            variance = variance + block.components * noise.square()
        return Prediction(mean=mean, variance=variance)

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


@dataclass(frozen=True, kw_only=True, eq=False)
class ARDEstimate(Estimate):
    gamma: tuple[Tensor, ...]
    """For each term, each group's prior variance. Zero marks a group that was eliminated."""
