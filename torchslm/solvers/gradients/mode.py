"""The gradient of `MAP`.

At the mode, Xᵀ(Xu − y)/σ² + Bᵀλ = 0, where λ is the penalty's slope for a coefficient that is not
zero, and a free multiplier for one that is. The adjoint problem has the same form, with each
penalty replaced by its curvature, which is infinite at a kink. So the same ADMM solves it.
"""

import torch
from torch import Tensor

from torchslm._utils.tensors import add_all, flatten
from torchslm.model.problem import Problem
from torchslm.model.site import Site
from torchslm.solvers.admm import ADMM
from torchslm.solvers.gradients.implicit import attach, require_converged
from torchslm.solvers.split import NonNegativeSplit, Split


def differentiable_mode(solver: ADMM, tracked: Problem, tol: float, max_iter: int) -> Tensor:
    problem, splits, u = solver.problem, solver.splits, solver.estimate
    force, slopes, coefficients = tracked.data_gradient(u), [], []
    for site, split in zip(tracked.sites, splits, strict=True):
        force = force + site.block.adjoint(split.multiplier)
        x = site.dot(split.z, split.z)
        gamma = site.potential._width(x.where(x > 0, site.typical)).gamma
        slopes.append(site.force(split.z, gamma))
        coefficients.append(site.coefficients(u))

    def adjoint(cotangent: Tensor) -> list[Tensor]:
        tangents: list[Split] = [_Tangent(split) for split in splits]
        linear = ADMM(problem, tangents, problem.space.zeros(), force=cotangent)
        steps = sum(1 for _ in linear.run(tol, max_iter))
        require_converged(linear.residual <= tol, "MAP", steps)
        return [-linear.u, *(-t.z for t in tangents), *(-t.multiplier for t in tangents)]

    return attach([u], [force, *slopes, *coefficients], adjoint)[0]


class _Tangent(Split):
    """A split whose penalty is the quadratic with the curvature that it has at the mode."""

    def __init__(self, split: Split) -> None:
        site = self.site = split.site
        self.is_convex = self.is_fixed = True
        self.s = self.z = self.w = self._previous = torch.zeros_like(split.z)
        self._is_real = isinstance(split, NonNegativeSplit)
        x = site.dot(split.z, split.z)
        self._direction = split.z * site.spread(x.rsqrt().where(x > 0, 0))
        self._across, self._along = _curvatures(site, x.maximum(split.floor))
        if self._is_real:
            self._across = self._along = torch.where(x > 0, 0, torch.inf).to(x)
        # A concave penalty's proximal map exists only if ρ outweighs it.
        concavity = flatten((-self._along).clamp_min(0).where(x > 0, 0), site.ndim).amax(-1)
        self.profile, self.level = split.profile, split.level
        if not split.is_convex:
            self.profile, self.level = None, site.mean(split.rho)
        self._least_level = 3 * concavity if self.profile is None else torch.zeros_like(concavity)
        self.level = self.level.maximum(self._least_level)

    def adapt(self, u: Tensor, steps: int) -> None:
        """The ρ of the mode already suits it."""

    def coefficients(self, u: Tensor) -> Tensor:
        return self.site.block.operator(u)

    def shrink(self, v: Tensor) -> Tensor:
        site, rho = self.site, self.rho
        v = v.real.to(v.dtype) if self._is_real else v
        across, along = rho / (rho + self._across), rho / (rho + self._along)
        radial = site.spread((along - across) * site.dot(self._direction, v))
        return add_all([v * site.spread(across), self._direction * radial])

    def rescale(self, factor: Tensor) -> None:
        super().rescale(factor.maximum(self._least_level / self.level))


def _curvatures(site: Site, x: Tensor) -> tuple[Tensor, Tensor]:
    """The penalty's second derivatives across a group's direction, and along it."""
    gamma, slope, _ = site.potential._width(x)
    along = 1 - 2 * slope * x
    # A Laplace penalty is straight, and its rounding error would be divided by a tiny γ.
    along = along.where(along.abs() > 8 * site.block.space.eps, 0)
    return 1 / gamma, along / gamma
