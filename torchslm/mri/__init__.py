"""Cartesian MRI: an image, its uncertainty, and the lines to measure next."""

from torchslm.mri import masks
from torchslm.mri.conformal import conformal_factor
from torchslm.mri.metrics import error
from torchslm.mri.planning import design
from torchslm.mri.reconstruction import Reconstruction, reconstruct
from torchslm.mri.transforms import to_image, to_kspace

__all__ = [
    "Reconstruction",
    "conformal_factor",
    "design",
    "error",
    "masks",
    "reconstruct",
    "to_image",
    "to_kspace",
]
