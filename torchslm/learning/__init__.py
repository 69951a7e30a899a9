"""Hyperparameters from the evidence."""

from torchslm.learning.evidence import Learned, learn

__all__ = ["Learned", "learn"]
