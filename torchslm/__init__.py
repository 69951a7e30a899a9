"""Variational Bayesian inference and experimental design for sparse linear models."""

from torchslm import callbacks, design, mri, operators, potentials, variances
from torchslm._checks import ConvergenceWarning
from torchslm.model import SparseLinearModel, Term
from torchslm.solvers import MAP, DoubleLoop, Estimate, Posterior

__version__ = "0.1.0"

__all__ = [
    "MAP",
    "ConvergenceWarning",
    "DoubleLoop",
    "Estimate",
    "Posterior",
    "SparseLinearModel",
    "Term",
    "callbacks",
    "design",
    "mri",
    "operators",
    "potentials",
    "variances",
]
