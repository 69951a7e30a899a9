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


def blur(x: Tensor, width: float, ndim: int) -> Tensor:
    """As `smooth`, but it wraps round, takes complex values, and costs the same at any width."""
    axes, response = tuple(range(-ndim, 0)), x.real.new_ones(())
    for axis in axes:
        halved = axis == -1 and not x.is_complex()
        frequencies = torch.fft.rfftfreq if halved else torch.fft.fftfreq
        k = frequencies(x.shape[axis], dtype=response.dtype, device=x.device)
        response = response[..., None] * (-2 * (torch.pi * width * k).square()).exp()
    if x.is_complex():
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * response, dim=axes)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * response, x.shape[-ndim:], axes)
