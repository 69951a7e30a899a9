"""The model, and its Gaussian approximation's precision matrix."""

from torchslm.model.model import SparseLinearModel
from torchslm.model.term import Term

__all__ = ["SparseLinearModel", "Term"]
