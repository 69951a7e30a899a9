"""Inference and point estimation."""

from torchslm.solvers.double_loop import DoubleLoop
from torchslm.solvers.map import MAP
from torchslm.solvers.results import Estimate, Posterior

__all__ = ["MAP", "DoubleLoop", "Estimate", "Posterior"]
