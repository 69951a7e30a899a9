"""Maximum a posteriori estimation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.autocast import full_precision
from torchslm._utils.checks import count, tolerance
from torchslm._utils.tensors import add_all
from torchslm.callbacks import Callback
from torchslm.model import SparseLinearModel
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.solvers.admm import ADMM
from torchslm.solvers.gradients.mode import differentiable_mode
from torchslm.solvers.reporting import conclude, require_callbacks, tolerance_advice
from torchslm.solvers.results import Estimate, Posterior
from torchslm.solvers.split import LogisticSplit, NonNegativeSplit, Split


@dataclass(frozen=True, kw_only=True)
class MAP:
    """The posterior's mode: the minimum of ‖y − Xu‖²/(2σ²) + Σ penalties.

    Where a potential has a kink and its operator is the identity, or has orthonormal rows, zeros
    are exact. If a potential is not log-concave, the result is a local minimum.
    `Estimate.mean` is differentiable in y and in every tensor of the model.

    Args:
        tol: the relative violation of the optimality conditions at which an item stops. The point
            that is returned must also be within an estimated 5·`tol` of the least objective.
        max_iter: the most iterations of the splitting method.
        nonnegative: constrain u to be real and not negative.
        callbacks: told of every iteration.

    >>> from torchslm import Term
    >>> from torchslm.operators import Identity
    >>> from torchslm.potentials import Laplace
    >>> model = SparseLinearModel(Identity(3), [Term(Identity(3), Laplace(1.0))], noise_std=1.0)
    >>> MAP()(model, torch.tensor([3.0, 0.5, -2.0])).mean.round(decimals=3)
    tensor([ 2.,  0., -1.])
    """

    tol: float = 1e-4
    max_iter: int = 5000
    nonnegative: bool = False
    callbacks: Sequence[Callback] = ()

    def __post_init__(self) -> None:
        tolerance(self.tol)
        count(self.max_iter, "max_iter")
        require_callbacks(self.callbacks)

    @full_precision()
    def __call__(
        self, model: SparseLinearModel, y: Any, *, init: Estimate | Posterior | None = None
    ) -> Estimate:
        """Solve for data `y`, starting from the result `init` if one is given."""
        with torch.no_grad():
            solver, estimate = self._solve(model, y, init)
        tracked = solver.problem.tracked(model, y, estimate.mean)
        if tracked is None:
            return estimate
        return replace(estimate, mean=differentiable_mode(solver, tracked, self.tol, self.max_iter))

    def _solve(
        self, model: SparseLinearModel, y: Any, init: Estimate | Posterior | None
    ) -> tuple[ADMM, Estimate]:
        problem = Problem(model, y)
        u = gaussian_start(problem) if init is None else problem.adopt(init.mean.detach())
        splits = [
            (Split if site.tilt is None else LogisticSplit)(site, u) for site in problem.sites
        ]
        if self.nonnegative:
            splits.append(NonNegativeSplit(problem, splits, u))
        solver, history = ADMM(problem, splits, u), []
        for step in solver.run(self.tol, self.max_iter):
            history.append(step)
            for callback in self.callbacks:
                callback.on_step(step, solver.u)
        converged = solver.residual <= self.tol
        advice = tolerance_advice(solver.residual, self.tol, problem.space.eps)
        u = solver.estimate
        return solver, Estimate(
            mean=u,
            objective=problem.misfit(u) / 2 + add_all(term(u) for term in model.terms),
            converged=conclude(self.callbacks, converged, "MAP", len(history), advice),
            converged_items=converged,
            history=tuple(history),
        )


def gaussian_start(problem: Problem) -> Tensor:
    """Roughly the mean with each potential replaced by a Gaussian of its own scale."""
    gammas = [site.potential._width(site.typical).gamma for site in problem.sites]
    gradient = problem.gradient(problem.space.zeros(), gammas)
    precision = Precision(problem, [1 / gamma for gamma in gammas])
    return precision.solve(-gradient, rtol=1e-3, max_iter=50).value
