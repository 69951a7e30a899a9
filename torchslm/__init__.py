"""Variational Bayesian inference and experimental design for sparse linear models."""

from torchslm import callbacks, design, learning, mri, nn, operators, potentials, variances
from torchslm._utils.checks import ConvergenceWarning
from torchslm._utils.compiling import compiled
from torchslm._version import __version__ as __version__
from torchslm.model import SparseLinearModel, Term
from torchslm.solvers import (
    ARD,
    EP,
    MAP,
    ARDEstimate,
    DoubleLoop,
    Estimate,
    Gibbs,
    Posterior,
    Prediction,
    Samples,
)

__all__ = [
    "ARD",
    "EP",
    "MAP",
    "ARDEstimate",
    "ConvergenceWarning",
    "DoubleLoop",
    "Estimate",
    "Gibbs",
    "Posterior",
    "Prediction",
    "Samples",
    "SparseLinearModel",
    "Term",
    "callbacks",
    "compiled",
    "design",
    "learning",
    "mri",
    "nn",
    "operators",
    "potentials",
    "variances",
]
