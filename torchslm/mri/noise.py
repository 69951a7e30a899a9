"""The noise level, from the measured samples."""

import math

import torch
from torch import Tensor

from torchslm.mri.scan import Scan


def estimate_noise(scan: Scan) -> Tensor:
    """Each slice's noise per real component, from its outermost measured samples."""
    height, width = scan.shape
    rows, columns = (torch.linspace(-1, 1, n, device=scan.kspace.device) for n in (height, width))
    radius = rows[:, None].hypot(columns)
    levels = []
    for kspace in scan.kspace:
        samples, distance = kspace[kspace != 0].abs(), radius[kspace != 0]
        if len(samples) == 0:
            raise ValueError("every measured sample of a slice is zero, so it shows no noise level")
        outer = samples[distance.topk(max(len(samples) // 10, 1)).indices]
        # The median of a Rayleigh distribution.
        levels.append(outer.median() / math.sqrt(2 * math.log(2)))
    return torch.stack(levels)
