"""The functions t(s) that make up a prior or a non-Gaussian likelihood."""

from torchslm.potentials.base import Potential
from torchslm.potentials.gaussian import Gaussian
from torchslm.potentials.laplace import Laplace

__all__ = ["Gaussian", "Laplace", "Potential"]
