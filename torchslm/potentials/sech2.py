"""The squared hyperbolic secant potential."""

import torch
from torch import Tensor

from torchslm.potentials.base import ScaledPotential
from torchslm.potentials.bounds import Width
from torchslm.potentials.cosh import (
    cosh_gamma,
    cosh_typical,
    cosh_width,
    log_cosh,
    log_cosh_of_root,
)


class Sech2(ScaledPotential):
    """t(s) = 1/cosh²(τs): Gaussian near zero, with the tails of a Laplace potential."""

    def forward(self, s: Tensor) -> Tensor:
        return 2 * log_cosh(self._tau(s) * s.abs())

    def g(self, x: Tensor) -> Tensor:
        return -2 * log_cosh_of_root(self._tau(x).square() * x)

    def _width(self, x: Tensor) -> Width:
        return cosh_width(x, self._tau(x), 2)

    def _typical(self, one: Tensor) -> Tensor:
        return cosh_typical(self._tau(one), 2)

    def _draw_gamma(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return cosh_gamma(x, self._tau(x), 2, generator)
