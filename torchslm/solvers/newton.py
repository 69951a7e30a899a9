"""The inner loop: truncated Newton steps on a smooth penalised least-squares problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.roots import positive_root
from torchslm._utils.tensors import add_all, choose, inner, per_item, total
from torchslm.model.precision import Hessian
from torchslm.model.problem import Problem
from torchslm.model.site import Site
from torchslm.potentials.bounds import DeterminantBound, Width

_MAX_STEPS = 50
_MAX_CG_STEPS = 200
_CG_TOL = 0.1
_LINE_TOL = 0.02


@dataclass(frozen=True)
class InnerSolution:
    u: Tensor
    coefficients: list[Tensor]
    widths: list[Width]
    residual: Tensor
    """The gradient's norm on the scale of the prior's pull; 0 once it is rounding error."""
    steps: int
    cg_steps: int

    def keep(self, frozen: Tensor, old: "InnerSolution") -> "InnerSolution":
        """Restore the widths of items that had already converged."""
        widths = [
            Width(*(choose(frozen, a, b) for a, b in zip(before, after, strict=True)))
            for before, after in zip(old.widths, self.widths, strict=True)
        ]
        residual = choose(frozen, old.residual, self.residual)
        return InnerSolution(self.u, self.coefficients, widths, residual, self.steps, self.cg_steps)


def minimise(
    problem: Problem, bounds: list[DeterminantBound], u: Tensor, active: Tensor, tol: Tensor
) -> InnerSolution:
    """Minimise the decoupled criterion over u and γ, from `u`, for the `active` items."""
    space, sites = problem.space, problem.sites
    coefficients = [site.coefficients(u) for site in sites]
    steps = cg_steps = 0
    while True:
        data_gradient = problem.data_gradient(u)
        penalties = [_Penalty(*item) for item in zip(sites, bounds, coefficients, strict=True)]
        hessian = Hessian(problem, coefficients, [p.model_width for p in penalties])
        gradient = data_gradient + add_all(penalty.gradient() for penalty in penalties)
        if steps == 0:
            scale, floor = _scales(hessian, penalties)
        norm = hessian.preconditioner.norm(gradient)
        residual = torch.where(norm <= floor, 0, norm / scale)
        # A small residual can hide an error in a few coefficients, and one step is cheap.
        active = active & (residual > (tol if steps else tol / 10))
        if steps == _MAX_STEPS or not bool(active.any()):
            widths = [penalty.width for penalty in penalties]
            return InnerSolution(u, coefficients, widths, residual, steps, cg_steps)

        rhs = -gradient * per_item(active, space.ndim)
        solution = hessian.solve(rhs, rtol=_CG_TOL, max_iter=_MAX_CG_STEPS)
        direction = solution.value
        changes = [site.block.operator(direction) for site in sites]
        t = _line_search(
            inner(data_gradient, direction, space.ndim),
            inner(problem.data_normal(direction), direction, space.ndim),
            [_Line(*item) for item in zip(penalties, changes, strict=True)],
            active,
        )
        u = u + per_item(t, space.ndim) * direction
        coefficients = [
            s + per_item(t, site.block.ndim) * change
            for site, s, change in zip(sites, coefficients, changes, strict=True)
        ]
        steps, cg_steps = steps + 1, cg_steps + solution.steps


class _Penalty:
    """One term's share of the inner criterion, around the coefficients s.

    Where it is not convex, each Newton step works on the quadratic that bounds it from above.
    """

    def __init__(self, site: Site, bound: DeterminantBound, s: Tensor) -> None:
        self.site, self.bound, self.s = site, bound, s
        self.x = site.dot(s, s)
        self.width = site.potential._inner_width(self.x, bound)
        self.convex = site.is_log_concave or site.potential._splits_convexly()
        flat = self.width._replace(slope=torch.zeros_like(self.x))
        self.model_width = self.width if self.convex else flat

    def gradient(self) -> Tensor:
        return self.site.block.adjoint(self.site.force(self.s, self.width.gamma))

    def width_at(self, x: Tensor) -> Width:
        return self.site.potential._inner_width(x, self.bound) if self.convex else self.model_width


class _Line:
    """A penalty along s + t·change. Each group's squared norm is a quadratic in t."""

    def __init__(self, penalty: _Penalty, change: Tensor) -> None:
        site, self.penalty = penalty.site, penalty
        self.cross, self.square = site.dot(penalty.s, change), site.dot(change, change)
        self.tilt = 0.0 if site.tilt is None else total(site.tilt * change, site.ndim)

    def derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        site = self.penalty.site
        t = site.per_item(t)
        half_rate = torch.addcmul(self.cross, t, self.square)
        x = torch.addcmul(self.penalty.x, t, self.cross + half_rate).clamp_min(0)
        gamma, slope, _ = self.penalty.width_at(x)
        second = (self.square - 2 * slope * half_rate * half_rate) / gamma
        return total(half_rate / gamma, site.ndim) - self.tilt, total(second, site.ndim)


def _line_search(slope: Tensor, curvature: Tensor, lines: list[_Line], active: Tensor) -> Tensor:
    """The step at which the derivative vanishes.

    It needs no operator products, and no function values, whose differences single precision
    could not resolve.
    """

    def derivatives(t: Tensor) -> tuple[Tensor, Tensor]:
        first, second = zip(*(line.derivatives(t) for line in lines), strict=True)
        return slope + t * curvature + add_all(first), curvature + add_all(second)

    one = torch.ones_like(slope)
    return positive_root(derivatives, one, active, _LINE_TOL, max_steps=20) * active


def _scales(hessian: Hessian, penalties: list[_Penalty]) -> tuple[Tensor, Tensor]:
    """What a gradient's norm is measured against, and the norm of its rounding error."""
    problem, preconditioner = hessian.problem, hessian.preconditioner
    pull = problem.space.for_items(0.0)
    if problem.likelihood is not None:
        pull = pull + preconditioner.norm(problem.likelihood.rhs)
    for penalty in penalties:
        site, gamma = penalty.site, penalty.width.gamma
        if site.term.offset is not None or site.tilt is not None:
            at_zero = site.force(site.coefficients(problem.space.zeros()), gamma)
            pull = pull + site.sum(site.dot(at_zero, at_zero) * gamma).sqrt()
    scale = torch.where(
        pull > 0, pull.minimum(preconditioner.prior_norm), preconditioner.prior_norm
    )
    return scale, 4 * problem.space.eps * pull
