"""One term's part in the alternating direction method of multipliers."""

import torch
from torch import Tensor

from torchslm._tensors import inner, per_item, ratio, total
from torchslm.model.site import Site

_RELAXATION = 1.7


class Split:
    """A copy z of one term's coefficients s, tied to them by the multiplier ρw.

    The penalty enters as its tangent l₁|z| + l₂|z|²/2 − b·z, whose proximal map is a soft threshold
    for every potential. The tangent is refitted as z moves, so fixed points are stationary points.
    """

    def __init__(self, site: Site, u: Tensor) -> None:
        self.site = site
        self.is_convex, self.is_fixed = site.is_log_concave, site.potential._has_fixed_tangent
        self.s = self.z = self._previous = site.coefficients(u)
        self.w = torch.zeros_like(self.z)
        x = site.dot(self.z, self.z)
        tiny = torch.finfo(x.dtype).tiny
        self.floor = (site.block.space.eps**4 * site.typical).clamp_min(tiny)
        self.l1, self.l2 = site.potential._tangent(x + site.typical, self.floor)
        # ρ starts as the penalty's pull over the coefficients' size.
        count = total(site.live, site.ndim).clamp_min(1)
        size = site.sum(x.sqrt()) / count
        size = torch.where(size > 0, size, site.sum(site.typical.sqrt()) / count)
        rho = site.sum(self.l1 / site.per_item(size) + self.l2) / count
        self.rho = rho.where(rho > 0, 1)

    def coefficients(self, u: Tensor) -> Tensor:
        return self.site.coefficients(u)

    def update(self, u: Tensor) -> Tensor:
        """Update z and w, and return this term's gradient for the next step in u."""
        self.s, self._previous = self.coefficients(u), self.z
        v = torch.add(self.w, self.s, alpha=_RELAXATION).sub_(self.z, alpha=_RELAXATION - 1)
        self.z = self.shrink(v)
        self.w = v - self.z
        self.gap = self.s - self.z
        block = self.site.block
        return per_item(self.rho, block.space.ndim) * block.adjoint(self.gap + self.w)

    def shrink(self, v: Tensor) -> Tensor:
        site, rho = self.site, self.site.per_item(self.rho)
        if site.tilt is not None:
            v = v + site.tilt / rho
        inverse_norm = site.dot(v, v).clamp_min_(torch.finfo(rho.dtype).tiny).rsqrt_()
        factor = (1 - self.l1 / rho * inverse_norm).clamp_min_(0) * (rho / (rho + self.l2))
        return v * site.spread(factor)

    def refit(self, items: Tensor) -> Tensor:
        """Move the tangent to z for some `items`. Returns the energy of the change in its pull."""
        site = self.site
        if self.is_fixed:
            return torch.zeros_like(self.rho)
        x = site.dot(self.z, self.z)
        l1, l2 = site.potential._tangent(x, self.floor)
        change = ((l1 - self.l1) + (l2 - self.l2) * x.sqrt()).where(x > 0, 0)
        items = site.per_item(items)
        self.l1, self.l2 = torch.where(items, l1, self.l1), torch.where(items, l2, self.l2)
        return site.sum(change.square()) / self.rho

    def rebalance(self, tol: Tensor | float) -> None:
        """Change ρ towards the value at which the primal and dual residuals fall together."""
        primal = ratio(self.energy(self.gap), self.energy(self.s).maximum(self.energy(self.z)))
        dual = self.energy(self.z - self._previous) / self.energy(self.w)
        factor = (primal / dual).pow(0.25).nan_to_num(1).clamp(0.2, 5)
        settled = self.energy(self.gap) <= (0.1 * tol) ** 2 * self.energy(self.w)
        self.rescale(factor.where(((factor < 0.5) | (factor > 2)) & ~(settled & (factor > 1)), 1))

    def rescale(self, factor: Tensor) -> None:
        self.rho = self.rho * factor
        self.w = self.w / per_item(factor, self.site.block.ndim)

    def energy(self, x: Tensor) -> Tensor:
        """ρ‖x‖² for each item, which has no units."""
        return self.rho * inner(x, x, self.site.block.ndim)


class NonNegativeSplit(Split):
    """The constraint that a copy of the unknown is real and not negative."""

    def shrink(self, v: Tensor) -> Tensor:
        return v.real.clamp_min(0).to(v.dtype)
