"""The Laplace potential."""

import math

import torch
from torch import Tensor

from torchslm._utils.tensors import like, white_noise
from torchslm.potentials.base import ScaledPotential
from torchslm.potentials.bounds import DeterminantBound, Width, quadratic_width
from torchslm.potentials.tilted import Cavity, Tilted

# Beyond this many standard deviations, a series is more accurate than the closed form.
_FAR = 40


class Laplace(ScaledPotential):
    """t(s) = exp(−τ|s|), whose MAP estimate is ℓ1-regularised least squares."""

    _has_fixed_tangent = True

    def forward(self, s: Tensor) -> Tensor:
        return self._tau(s) * s.abs()

    def g(self, x: Tensor) -> Tensor:
        return -self._tau(x) * x.sqrt()

    def _width(self, x: Tensor) -> Width:
        return Width(x.sqrt() / self._tau(x), 0.5 / x, x)

    def _typical(self, one: Tensor) -> Tensor:
        return (2 * self._tau(one)) ** -2

    def _inner_width(self, x: Tensor, bound: DeterminantBound) -> Width:
        if bound.z2 is None:
            return super()._inner_width(x, bound)
        tau = self._tau(x)
        gamma, slope = quadratic_width(x, bound.z2 + tau.square(), bound.z3)
        return Width(gamma, slope, (tau * gamma).square())

    def _tilted(self, cavity: Cavity, is_scalar: bool) -> Tilted | None:
        """For a scalar, the density is a truncated Gaussian on each side of zero."""
        if not is_scalar:
            return None
        tau, std = self._tau(cavity.precision), cavity.precision.rsqrt()
        centre, rate = cavity.distance / std, cavity.fraction * tau * std
        log_up, mean_up, variance_up = _half(centre, rate)
        log_down, mean_down, variance_down = _half(-centre, rate)
        up, down = (log_up - log_down).sigmoid(), (log_down - log_up).sigmoid()
        apart = mean_up + mean_down
        variance = up * variance_up + down * variance_down + up * down * apart.square()
        return Tilted(
            log_mean=log_up.logaddexp(log_down),
            mean=std * (up * mean_up - down * mean_down),
            variance=variance / cavity.precision,
            force=tau * (up - down),
            weight=2 * tau * up * down * apart / (std * variance),
        )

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


def _half(centre: Tensor, rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log mass, the mean and the variance of N(t | centre, 1)·exp(−rate·t) on t > 0."""
    cut = rate - centre
    scaled = torch.special.erfcx(cut / math.sqrt(2))
    inside = torch.special.log_ndtr(-cut) + rate * (rate / 2 - centre)
    log_mass = torch.where(cut < 0, inside, (scaled / 2).log() - centre.square() / 2)
    hazard, q = math.sqrt(2 / math.pi) / scaled, cut**-2
    mean = torch.where(cut < _FAR, hazard - cut, (1 - q * (2 - q * (10 - 74 * q))) / cut)
    variance = torch.where(cut < _FAR, 1 - hazard * mean, q * (1 - q * (6 - q * (50 - 518 * q))))
    return log_mass, mean, variance
