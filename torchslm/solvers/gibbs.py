"""Markov chain Monte Carlo, to check the Gaussian approximations."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.autocast import full_precision
from torchslm._utils.checks import count
from torchslm._utils.tensors import add_all, energy, flatten, like, seeded, white_noise
from torchslm.callbacks import Callback, Step
from torchslm.model import SparseLinearModel
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.model.rank import require_full_rank
from torchslm.solvers.diagnostics import diagnose
from torchslm.solvers.reporting import conclude, require_callbacks
from torchslm.solvers.results import Samples

_R_HAT = 1.1
_CG_TOL = 1e-3
_MAX_CG_STEPS = 2000


@dataclass(frozen=True, kw_only=True)
class Gibbs:
    """Draws from the exact posterior of a model whose potentials are scale mixtures of Gaussians.

    Those are `Bernoulli`, `Gaussian`, `Laplace`, `Sech2` and `StudentT`. The sampler alternates
    between the widths γ given u, and u given γ, which is the same Gaussian draw that `Sampling`
    makes. It keeps all draws in memory.

    Args:
        samples: draws kept from each chain.
        burn_in: steps discarded first.
        chains: run as one batch, from widths a factor of 100 apart.
        seed: of a private generator.
        callbacks: told of every step, with the first chain's state.
    """

    samples: int = 500
    burn_in: int = 100
    chains: int = 4
    seed: int = 0
    callbacks: Sequence[Callback] = ()

    def __post_init__(self) -> None:
        count(self.samples, "samples", 8)
        count(self.burn_in, "burn_in", 0)
        count(self.chains, "chains")
        require_callbacks(self.callbacks)

    @torch.no_grad()
    @full_precision()
    def __call__(self, model: SparseLinearModel, y: Any) -> Samples:
        """Run the chains for data `y`, and return their draws, moments and diagnostics."""
        problem, generator = Problem(model, y, copies=self.chains), seeded(self.seed)
        require_full_rank(problem)
        space, sites = problem.space, problem.sites
        spread = like(torch.logspace(-1, 1, self.chains, device="cpu"), space.reference)
        spread = spread.reshape(-1, *(1,) * (len(space.batch) - 1))
        squares = [
            (site.per_item(spread) * site.typical).expand(*space.batch, *site.grouping.shape)
            for site in sites
        ]
        u, solved = space.zeros(), space.for_items(True)
        draws = u.new_empty(self.samples, *u.shape)
        for index in range(self.burn_in + self.samples):
            started = time.perf_counter()
            u, converged, cg_steps = sweep(problem, squares, u, generator)
            squares = problem.squares(u)
            if index >= self.burn_in:
                draws[index - self.burn_in], solved = u, solved & converged
            failed = like(~converged.all(0), u)
            seconds = time.perf_counter() - started
            for callback in self.callbacks:
                step = Step(index=index, residual=failed, cg_steps=cg_steps, seconds=seconds)
                callback.on_step(step, u[0])
        return self._summary(problem, draws, solved.all(0))

    def _summary(self, problem: Problem, draws: Tensor, solved: Tensor) -> Samples:
        space, shape = problem.space, draws.shape[2:]
        sizes, ratios = diagnose(space.to_pairs(draws).flatten(2))
        r_hat = ratios.reshape(*shape, -1).amax(-1)
        worst = flatten(r_hat, space.ndim).amax(-1)
        converged = solved & (worst <= _R_HAT)
        advice = f"R-hat reaches {float(worst.max()):.2f}; raise samples and burn_in"
        if not bool(solved.all()):
            advice = "conjugate gradients failed for some draws; use double precision"
        mean, steps = draws.mean((0, 1)), self.burn_in + self.samples
        return Samples(
            mean=mean,
            variance=add_all(energy(x - mean) for x in draws) / (self.samples * self.chains - 1),
            draws=draws,
            effective_sample_size=sizes.reshape(*shape, -1).amin(-1),
            r_hat=r_hat,
            converged=conclude(self.callbacks, converged, "Gibbs", steps, advice),
            converged_items=converged,
        )


def sweep(
    problem: Problem, squares: list[Tensor], u: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, int]:
    """Draw γ given each group's squared norm, then u given γ, as a step from the last `u`."""
    space, terms = problem.space, zip(problem.sites, squares, strict=True)
    gamma = [site.potential._draw_gamma(x, generator) for site, x in terms]
    precision = Precision(problem, [1 / width for width in gamma])
    noise = [
        white_noise((*space.batch, *block.operator.out_shape), block.reference, generator)
        for block in problem.blocks
    ]
    atol = _CG_TOL * precision.preconditioner.prior_norm
    rhs = precision.colour(noise) - problem.gradient(u, gamma)
    solution = precision.solve(rhs, atol=atol, max_iter=_MAX_CG_STEPS)
    return u + solution.value, solution.converged, solution.steps
