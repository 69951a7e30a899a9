"""Variational Bayesian inference and experimental design for sparse linear models."""

from torchslm import callbacks, design, mri, operators, potentials, variances
from torchslm._checks import ConvergenceWarning
from torchslm.model import SparseLinearModel, Term
from torchslm.solvers import ARD, MAP, ARDEstimate, DoubleLoop, Estimate, Posterior, Prediction

__version__ = "0.1.0"

__all__ = [
    "ARD",
    "MAP",
    "ARDEstimate",
    "ConvergenceWarning",
    "DoubleLoop",
    "Estimate",
    "Posterior",
    "Prediction",
    "SparseLinearModel",
    "Term",
    "callbacks",
    "design",
    "mri",
    "operators",
    "potentials",
    "variances",
]
