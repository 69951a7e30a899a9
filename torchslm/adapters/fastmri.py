"""A fixed mask in fastMRI's data transforms. It does not need the fastmri package."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchslm._tensors import as_tensor
from torchslm.mri.sampling.masks import central_lines

__all__ = ["MaskFunction"]


class MaskFunction:
    """Stands in for fastMRI's ``MaskFunc``, and always returns `mask`, a ``(W,)`` of columns.

    >>> mask, center = MaskFunction([0, 1, 1, 1, 0, 1])((1, 8, 6, 2))
    >>> mask.shape, center
    (torch.Size([1, 1, 6, 1]), 2)
    """

    def __init__(self, mask: Any) -> None:
        self.mask = as_tensor(mask).cpu() != 0
        if self.mask.ndim != 1:
            raise ValueError(f"expected a mask of columns, (W,), got {tuple(self.mask.shape)}")

    def __call__(
        self, shape: Sequence[int], offset: int | None = None, seed: Any = None
    ) -> tuple[Tensor, int]:
        """The mask for k-space of `shape`, ``(..., W, 2)``, and its number of central lines."""
        if len(shape) < 3 or shape[-2] != len(self.mask):
            raise ValueError(
                f"the mask has {len(self.mask)} columns, but k-space is {tuple(shape)}"
            )
        mask = self.mask.float().reshape(*(1,) * (len(shape) - 2), -1, 1)
        return mask, central_lines(self.mask)
