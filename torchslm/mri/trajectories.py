"""Standard 2-D trajectories for an image of `size` pixels a side.

Each is ``(samples, readouts, 2)``, in cycles per pixel.
"""

import math

import torch
from torch import Tensor

from torchslm._utils.checks import count

__all__ = ["radial", "spiral"]

_GOLDEN_ANGLE = math.pi * (5**0.5 - 1) / 2


def radial(size: int, spokes: int, *, golden: bool = False) -> Tensor:
    """Spokes through the centre, oversampled twofold: evenly spaced, or a `golden` angle apart.

    >>> radial(8, 5).shape
    torch.Size([16, 5, 2])
    """
    radius = (_steps(2 * count(size, "size")) + 0.5) / (2 * size) - 0.5
    step = _GOLDEN_ANGLE if golden else math.pi / count(spokes, "spokes")
    return _points(radius[:, None], step * _steps(count(spokes, "spokes")))


def spiral(size: int, interleaves: int) -> Tensor:
    """Archimedean arms from the centre outwards, which together meet the Nyquist rate."""
    turns = count(size, "size") / 2 / count(interleaves, "interleaves")
    samples = math.ceil(size * math.hypot(1, math.pi * turns))
    # The root keeps the speed about constant, and the offset keeps it finite at the centre.
    time, offset = _steps(samples) / samples, 1 / (2 * math.pi * turns)
    progress = ((1 + 2 * offset) * time + offset**2).sqrt() - offset
    angle = 2 * math.pi * (turns * progress[:, None] + _steps(interleaves) / interleaves)
    return _points(progress[:, None] / 2, angle)


def _steps(number: int) -> Tensor:
    return torch.arange(number, dtype=torch.float64, device="cpu")


def _points(radius: Tensor, angle: Tensor) -> Tensor:
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).float()
