"""Layers for deep-learning MRI pipelines."""

from torchslm.nn.consistency import DataConsistency
from torchslm.nn.filters import FilterPrior
from torchslm.nn.reconstruction import Reconstruction

__all__ = ["DataConsistency", "FilterPrior", "Reconstruction"]
