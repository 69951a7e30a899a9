"""Inference and point estimation."""

from torchslm.solvers.ard import ARD
from torchslm.solvers.double_loop import DoubleLoop
from torchslm.solvers.map import MAP
from torchslm.solvers.results import ARDEstimate, Estimate, Posterior, Prediction

__all__ = ["ARD", "MAP", "ARDEstimate", "DoubleLoop", "Estimate", "Posterior", "Prediction"]
