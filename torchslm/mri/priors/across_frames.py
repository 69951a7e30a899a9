"""Shrinkage of what the frames of one slice do not have in common.

A small patch holds few tissues, so its frames span few directions, whatever their contrasts. The
aliasing of different masks does not keep to those directions. Images are ``(frames, *shape)``, each
with a root mean square of about 1. Each is measured against its own threshold, so that a noisy
frame has little say.
"""

import math

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, safe_abs
from torchslm.mri.calibration.phase import unit
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.priors.shrinkage import gain, pooled
from torchslm.operators import WindowedFourier

# The frames' relative phase is smooth over this many pixels.
_PHASE_WIDTH = 5.0
# A patch has too few pixels to show the directions of more frames, so a series is cut into runs.
_MOST_FRAMES = 8


def spectra(x: Tensor, frame: WindowedFourier, threshold: Tensor) -> Tensor:
    """Shrink each patch's spectrum along the principal directions of its detail across frames."""
    units = _relative_phase(x) * threshold
    coefficients = frame(x / units).movedim(0, -3).flatten(-2)
    k = torch.fft.fftfreq(frame.size, dtype=x.real.dtype, device=x.device)
    # The lowest frequencies were measured in every frame, and must not decide the directions.
    emphasis = (k[:, None].hypot(k) + 1 / frame.size).flatten()
    shrunk = []
    for run in _runs(coefficients):
        detail = run * emphasis
        directions = torch.linalg.eigh(detail @ detail.mH).eigenvectors
        parts = (directions.mH @ run).unflatten(-1, (frame.size, frame.size))
        parts = parts * gain(pooled(abs2(parts)), k.new_ones(()))
        shrunk.append(directions @ parts.flatten(-2))
    coefficients = torch.cat(shrunk, -2).unflatten(-1, (frame.size, frame.size))
    return frame.adjoint(coefficients.movedim(-3, 0)) * units


def magnitudes(x: Tensor, frame: WindowedFourier, threshold: Tensor) -> Tensor:
    """Shrink the singular values of each patch's magnitudes, which agree where phases do not."""
    size = safe_abs(x) / threshold
    shrunk = []
    for run in _runs(frame._patches(size).movedim(0, -3).flatten(-2)):
        energies, directions = torch.linalg.eigh(run @ run.mT / frame.size**2)
        kept = directions * gain(energies, size.new_ones(()))[..., None, :]
        shrunk.append(kept @ (directions.mT @ run))
    patches = torch.cat(shrunk, -2).unflatten(-1, (frame.size, frame.size)).movedim(-3, 0)
    return x * (frame._joined(patches) / size)


def _relative_phase(x: Tensor) -> Tensor:
    """Each frame's smooth phase over the first's, built up from one neighbour to the next."""
    steps = unit(blur(x[1:] * x[:-1].conj(), _PHASE_WIDTH, x.ndim - 1))
    return torch.cat([torch.ones_like(x[:1]), steps.cumprod(0)])


def _runs(patches: Tensor) -> tuple[Tensor, ...]:
    """Cuts ``(..., frames, pixels)`` into runs of neighbouring frames."""
    return patches.tensor_split(math.ceil(patches.shape[-2] / _MOST_FRAMES), -2)
