"""A potential on a stretched argument."""

from torch import Tensor

from torchslm._utils.tensors import like
from torchslm.potentials.base import Potential, ScaledPotential
from torchslm.potentials.exponential_power import ExponentialPower
from torchslm.potentials.gaussian import Gaussian
from torchslm.potentials.laplace import Laplace
from torchslm.potentials.mixture import Mixture
from torchslm.potentials.sech2 import Sech2
from torchslm.potentials.student import StudentT


def rescaled(potential: Potential, factor: Tensor) -> Potential:
    """t(factor·s), as a new potential of the same class wherever a parameter can take it up."""
    kind = type(potential)
    if isinstance(potential, Mixture) and kind is Mixture:
        return Mixture([rescaled(part, factor) for part in potential.components], potential.weights)
    if isinstance(potential, ScaledPotential):
        tau = potential._tau(factor).detach() * factor
        if kind is Laplace or kind is Gaussian or kind is Sech2:
            return kind(tau)
        if kind is StudentT:
            return StudentT(tau * factor, potential.nu)
        if kind is ExponentialPower:
            return ExponentialPower(tau, potential.power)
    return Rescaled(potential, factor)


class Rescaled(Potential):
    factor: Tensor

    def __init__(self, potential: Potential, factor: Tensor) -> None:
        super().__init__()
        self.potential = potential
        self._store("factor", factor)

    def g(self, x: Tensor) -> Tensor:
        return self.potential.g(like(self.factor, x).square() * x)
