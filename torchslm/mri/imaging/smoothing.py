"""Local means."""

import torch
from torch import Tensor

from torchslm._utils.caching import cached_tensor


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
    axes, real = tuple(range(-ndim, 0)), x.dtype.to_real()
    response, *others = (
        _bell(x.shape[axis], width, axis == -1 and not x.is_complex(), real, x.device)
        for axis in axes
    )
    for bell in others:
        response = response[..., None] * bell
    if x.is_complex():
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * response, dim=axes, norm="forward")
    spectrum = torch.fft.rfftn(x, dim=axes) * response
    return torch.fft.irfftn(spectrum, x.shape[-ndim:], axes, norm="forward")


@cached_tensor
def _bell(
    size: int, width: float, halved: bool, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The blur's response along one axis, with the inverse transform's factor in it."""
    k = (torch.fft.rfftfreq if halved else torch.fft.fftfreq)(size, dtype=dtype, device=device)
    return (-2 * (torch.pi * width * k).square()).exp() / size
