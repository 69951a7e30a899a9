"""Local means."""

import torch
from torch import Tensor


def smooth(x: Tensor, width: float, ndim: int) -> Tensor:
    """A Gaussian mean over the pixels within `width` or so."""
    for axis in range(-ndim, 0):
        places = torch.arange(x.shape[axis], dtype=x.dtype, device=x.device)
        offsets = (places[:, None] - places) / width
        bell = (-offsets.clamp(-4, 4).square() / 2).exp() * (offsets.abs() <= 3)
        x = (x.movedim(axis, -1) @ (bell / bell.sum(0))).movedim(-1, axis)
    return x
