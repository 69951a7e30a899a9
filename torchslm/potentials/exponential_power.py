"""The exponential power potential."""

from typing import Any

from torch import Tensor

from torchslm._utils.checks import require, require_positive
from torchslm._utils.tensors import like
from torchslm.potentials.base import ScaledPotential
from torchslm.potentials.bounds import Width


class ExponentialPower(ScaledPotential):
    """t(s) = exp(−|τs|^power), for 0 < power ≤ 2. It is log-concave from power 1 up."""

    power: Tensor

    def __init__(self, tau: Any, power: Any) -> None:
        super().__init__(tau)
        self._store("power", power)
        self._check()

    def forward(self, s: Tensor) -> Tensor:
        r = self._tau(s) * s.abs()
        # Masked on both sides of the power, whose gradient may be infinite at zero.
        return (r.where(r != 0, 1) ** like(self.power, s)).where(r != 0, 0)

    def g(self, x: Tensor) -> Tensor:
        return -((self._tau(x).square() * x) ** (like(self.power, x) / 2))

    def _check(self) -> None:
        super()._check()
        require_positive(self.power, "power of ExponentialPower")
        require(self.power <= 2, "ExponentialPower is not super-Gaussian for a power above 2")

    def _width(self, x: Tensor) -> Width:
        tau, power = self._tau(x), like(self.power, x)
        gamma = (tau * x.sqrt()) ** (2 - power) / (power * tau.square())
        return Width(gamma, (1 - power / 2) / x, x)

    def _typical(self, one: Tensor) -> Tensor:
        power = like(self.power, one)
        return (2 * power) ** (-2 / power) / self._tau(one).square()

    def _is_log_concave(self, typical: Tensor) -> bool:
        return bool((self.power >= 1).all())
