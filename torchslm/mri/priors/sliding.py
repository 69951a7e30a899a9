"""The sliding windows of the shrinkage steps, and their small tables, which are made only once."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec

import torch
from torch import Tensor

from torchslm.operators import WindowedFourier

_Arguments = ParamSpec("_Arguments")


def kept(make: Callable[_Arguments, Tensor]) -> Callable[_Arguments, Tensor]:
    """Keeps a function's tables for later calls, which saves a GPU several launches each."""

    @wraps(make)
    def outside_inference(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Tensor:
        # Tensors made in inference mode could not take part in a later call's graph.
        with torch.inference_mode(False):
            return make(*arguments, **options)

    return lru_cache(256)(outside_inference)  # type: ignore[return-value]


class SlidingWindows(WindowedFourier):
    """For plain execution only: a tracer's tensors must not be kept."""

    def _window(self, reference: Tensor) -> Tensor:
        return _window(self.size, len(self.axes), reference.dtype, reference.device)

    def _seam(self, length: int, offset: int, reference: Tensor) -> Tensor:
        return _seam(self.size, length, offset, reference.dtype, reference.device)

    def centres(self, which: int, device: torch.device) -> Tensor:
        """The pixel in the middle of each patch, along ``axes[which]``."""
        length = self.in_shape[self.axes[which]]
        return _centres(self.size // 2, length, self.offset[which], device)


@kept
def _window(size: int, ndim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return WindowedFourier((size,) * ndim, size)._window(
        torch.empty((), dtype=dtype, device=device)
    )


@kept
def _seam(size: int, length: int, offset: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    reference = torch.empty((), dtype=dtype, device=device)
    return WindowedFourier(length, size)._seam(length, offset, reference)


@kept
def _centres(hop: int, length: int, offset: int, device: torch.device) -> Tensor:
    return (torch.arange(hop, length + hop, hop, device=device) - offset) % length
