"""The functions t(s) that make up a prior or a non-Gaussian likelihood."""

from torchslm.potentials.base import Potential
from torchslm.potentials.bernoulli import Bernoulli
from torchslm.potentials.exponential_power import ExponentialPower
from torchslm.potentials.gaussian import Gaussian
from torchslm.potentials.laplace import Laplace
from torchslm.potentials.mixture import Mixture
from torchslm.potentials.sech2 import Sech2
from torchslm.potentials.student import StudentT

__all__ = [
    "Bernoulli",
    "ExponentialPower",
    "Gaussian",
    "Laplace",
    "Mixture",
    "Potential",
    "Sech2",
    "StudentT",
]
