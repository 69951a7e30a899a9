"""The Gaussian potential."""

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2
from torchslm.potentials.base import ScaledPotential
from torchslm.potentials.bounds import DeterminantBound, Width
from torchslm.potentials.tilted import Cavity, Tilted


class Gaussian(ScaledPotential):
    """t(s) = exp(−(τs)²/2). It is its own bound, with γ = 1/τ²."""

    _has_fixed_tangent = True

    def forward(self, s: Tensor) -> Tensor:
        return abs2(self._tau(s) * s) / 2

    def g(self, x: Tensor) -> Tensor:
        return -self._tau(x).square() * x / 2

    def _width(self, x: Tensor) -> Width:
        zero = x.new_zeros(x.shape)
        return Width(zero + self._tau(x) ** -2, zero, zero)

    def _typical(self, one: Tensor) -> Tensor:
        return self._tau(one) ** -2 / 2

    def _tilted(self, cavity: Cavity, is_scalar: bool) -> Tilted:
        weight = self._tau(cavity.precision).square().expand_as(cavity.precision)
        gain = cavity.fraction * weight / cavity.precision
        mean = cavity.distance / (1 + gain)
        misfit = cavity.fraction * weight * mean * cavity.distance
        log_mean = -(cavity.size * gain.log1p() + misfit) / 2
        return Tilted(log_mean, mean, 1 / (cavity.precision * (1 + gain)), weight * mean, weight)

    def _inner_width(self, x: Tensor, bound: DeterminantBound) -> Width:
        return self._width(x)

    def _tangent(self, x: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        return x.new_zeros(()), self._tau(x).square()

    def _draw_gamma(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return self._width(x).gamma
