"""Linear maps with explicit adjoints."""

from torchslm.operators.base import LinearOperator
from torchslm.operators.coils import Coils
from torchslm.operators.convolution import Convolution
from torchslm.operators.diagonal import Diagonal, Identity
from torchslm.operators.differences import Differences
from torchslm.operators.downsample import Downsample
from torchslm.operators.dual_tree import DualTree
from torchslm.operators.fourier import Fourier
from torchslm.operators.functions import FunctionOperator
from torchslm.operators.kronecker import Kronecker
from torchslm.operators.matrix import Matrix
from torchslm.operators.native import uses_kernels
from torchslm.operators.nufft import NUFFT
from torchslm.operators.parts import Imag, Real
from torchslm.operators.radon import Radon
from torchslm.operators.selection import Selection
from torchslm.operators.stack import Stack
from torchslm.operators.wavelet import Wavelet
from torchslm.operators.windowed_fourier import WindowedFourier

__all__ = [
    "NUFFT",
    "Coils",
    "Convolution",
    "Diagonal",
    "Differences",
    "Downsample",
    "DualTree",
    "Fourier",
    "FunctionOperator",
    "Identity",
    "Imag",
    "Kronecker",
    "LinearOperator",
    "Matrix",
    "Radon",
    "Real",
    "Selection",
    "Stack",
    "Wavelet",
    "WindowedFourier",
    "uses_kernels",
]
