"""Standard 2-D trajectories for an image of `size` pixels a side.

Each is ``(samples, readouts, 2)``, in cycles per pixel.
"""

from torchslm.mri.sampling.trajectories import radial, spiral

__all__ = ["radial", "spiral"]
