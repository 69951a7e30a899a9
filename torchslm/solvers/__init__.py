"""Inference and point estimation."""

from torchslm.solvers.ard import ARD
from torchslm.solvers.double_loop import DoubleLoop
from torchslm.solvers.ep import EP
from torchslm.solvers.gibbs import Gibbs
from torchslm.solvers.map import MAP
from torchslm.solvers.results import ARDEstimate, Estimate, Posterior, Prediction, Samples

__all__ = [
    "ARD",
    "EP",
    "MAP",
    "ARDEstimate",
    "DoubleLoop",
    "Estimate",
    "Gibbs",
    "Posterior",
    "Prediction",
    "Samples",
]
