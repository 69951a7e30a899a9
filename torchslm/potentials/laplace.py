"""The Laplace potential."""

import torch
from torch import Tensor

from torchslm._tensors import like, white_noise
from torchslm.potentials.base import ScaledPotential
from torchslm.potentials.bounds import DeterminantBound, Width, quadratic_width


class Laplace(ScaledPotential):
    """t(s) = exp(−τ|s|), whose MAP estimate is ℓ1-regularised least squares."""

    _has_fixed_tangent = True

    def forward(self, s: Tensor) -> Tensor:
        return self._tau(s) * s.abs()

    def g(self, x: Tensor) -> Tensor:
        return -self._tau(x) * x.sqrt()

    def _width(self, x: Tensor) -> Width:
        return Width(x.sqrt() / self._tau(x), 0.5 / x, x)

    def _typical_guess(self, one: Tensor) -> Tensor:
        return (2 * self._tau(one)) ** -2

    def _inner_width(self, x: Tensor, bound: DeterminantBound) -> Width:
        if bound.z2 is None:
            return super()._inner_width(x, bound)
        tau = self._tau(x)
        gamma, slope = quadratic_width(x, bound.z2 + tau.square(), bound.z3)
        return Width(gamma, slope, (tau * gamma).square())

    def _tangent(self, x: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        return self._tau(x), x.new_zeros(())

    def _draw_gamma(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """1/γ is inverse Gaussian. This is the two-root method, in a form that holds at x = 0."""
        tau = self._tau(x)
        size = tau * x.sqrt()
        half = white_noise(x.shape, x, generator).square().clamp_min(1e-12) / 2
        large = size + half + (half * (2 * size + half)).sqrt()
        uniform = like(torch.rand(x.shape, generator=generator, device=generator.device), x)
        keep = uniform * (large + size) <= large
        return torch.where(keep, large, size * (size / large)) / tau.square()
