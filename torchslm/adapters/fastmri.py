"""A fixed mask in fastMRI's data transforms. It does not need the fastmri package."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.tensors import as_tensor

__all__ = ["MaskFunction"]


class MaskFunction:
    """Stands in for fastMRI's ``MaskFunc``, and always returns `mask`: ``(W,)`` or ``(H, W)``.

    >>> mask, center = MaskFunction([0, 1, 1, 1, 0, 1])((1, 8, 6, 2))
    >>> mask.shape, center
    (torch.Size([1, 1, 6, 1]), 2)
    """

    def __init__(self, mask: Any) -> None:
        self.mask = as_tensor(mask).cpu() != 0
        if self.mask.ndim not in (1, 2):
            raise ValueError(
                f"expected a mask of columns, (W,), or of points, (H, W); "
                f"got {tuple(self.mask.shape)}"
            )
        # fastMRI's data module seeds this in each worker. Nothing is drawn from it.
        self.rng = np.random.RandomState(0)

    def __call__(
        self, shape: Sequence[int], offset: int | None = None, seed: Any = None
    ) -> tuple[Tensor, int]:
        """The mask for k-space of `shape`, ``(..., H, W, 2)``, and its number of central lines.

        For a mask of points, that number is the side of the fully sampled central square.
        """
        plane = torch.atleast_2d(self.mask)
        height, width = plane.shape
        if len(shape) < 3 or shape[-2] != width or height not in (1, shape[-3]):
            rows = f"{height} rows and " if height > 1 else ""
            raise ValueError(f"the mask has {rows}{width} columns, but k-space is {tuple(shape)}")
        # A new tensor in each call, since fastMRI zeroes the padding in place.
        mask = plane.float().reshape(*(1,) * (len(shape) - 3), height, width, 1)
        return mask, _central_side(plane)


def _central_side(plane: Tensor) -> int:
    """The side of the largest sampled square, placed where fastMRI's models look for it."""
    for side in range(1, plane.shape[1] + 1):
        top, left = (max((size - side + 1) // 2, 0) for size in plane.shape)
        if not plane[top : top + side, left : left + side].all():
            return side - 1
    return plane.shape[1]
