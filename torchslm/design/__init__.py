"""Choosing measurements by what they are expected to tell."""

from torchslm.design.sequential import Plan, SequentialDesign

__all__ = ["Plan", "SequentialDesign"]
