"""Linear maps with explicit adjoints."""

from torchslm.operators.base import LinearOperator
from torchslm.operators.diagonal import Diagonal, Identity
from torchslm.operators.differences import Differences
from torchslm.operators.dual_tree import DualTree
from torchslm.operators.fourier import Fourier
from torchslm.operators.matrix import Matrix
from torchslm.operators.parts import Imag, Real
from torchslm.operators.selection import Selection
from torchslm.operators.stack import Stack
from torchslm.operators.wavelet import Wavelet

__all__ = [
    "Diagonal",
    "Differences",
    "DualTree",
    "Fourier",
    "Identity",
    "Imag",
    "LinearOperator",
    "Matrix",
    "Real",
    "Selection",
    "Stack",
    "Wavelet",
]
