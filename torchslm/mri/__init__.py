"""MRI: an image, its uncertainty, and the samples to measure next."""

from torchslm.mri import masks, trajectories
from torchslm.mri.assessment import assess
from torchslm.mri.imaging.metrics import error
from torchslm.mri.imaging.transforms import to_image, to_kspace
from torchslm.mri.reconstruction import reconstruct
from torchslm.mri.result import Reconstruction
from torchslm.mri.sampling.designs import design, design_points, design_readouts
from torchslm.mri.sampling.live import LiveDesign
from torchslm.mri.uncertainty.conformal import conformal_factor

__all__ = [
    "LiveDesign",
    "Reconstruction",
    "assess",
    "conformal_factor",
    "design",
    "design_points",
    "design_readouts",
    "error",
    "masks",
    "reconstruct",
    "to_image",
    "to_kspace",
    "trajectories",
]
