"""Choosing measurements by their expected information gain."""

from torchslm.design.sequential import Plan, SequentialDesign

__all__ = ["Plan", "SequentialDesign"]
