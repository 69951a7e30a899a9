"""The sliding windows of the shrinkage steps, and their small tables, which are made only once."""

import torch
from torch import Tensor

from torchslm._utils.caching import cached_tensor
from torchslm.operators import WindowedFourier


class SlidingWindows(WindowedFourier):
    """A `WindowedFourier` that keeps its window and seams between calls."""

    def _window(self, reference: Tensor) -> Tensor:
        return _window(self.size, len(self.axes), reference.dtype, reference.device)

    def _seam(self, length: int, offset: int, reference: Tensor) -> Tensor:
        return _seam(self.size, length, offset, reference.dtype, reference.device)

    def centres(self, which: int, device: torch.device) -> Tensor:
        """The pixel in the middle of each patch, along ``axes[which]``."""
        length = self.in_shape[self.axes[which]]
        return _centres(self.size // 2, length, self.offset[which], device)


@cached_tensor
def _window(size: int, ndim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return WindowedFourier((size,) * ndim, size)._window(
        torch.empty((), dtype=dtype, device=device)
    )


@cached_tensor
def _seam(size: int, length: int, offset: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    reference = torch.empty((), dtype=dtype, device=device)
    return WindowedFourier(length, size)._seam(length, offset, reference)


@cached_tensor
def _centres(hop: int, length: int, offset: int, device: torch.device) -> Tensor:
    return (torch.arange(hop, length + hop, hop, device=device) - offset) % length
