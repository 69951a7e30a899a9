"""Checked k-space and its mask."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslm._checks import require
from torchslm._tensors import Shape, as_complex, as_float, as_tensor

_SMALLEST = 4


@dataclass(frozen=True)
class Scan:
    """The measured samples of some slices. Nothing outside the mask is kept."""

    kspace: Tensor
    """``(slices, H, W)``, zero outside the mask."""
    mask: Tensor
    """Boolean, ``(slices, H, W)``, with H or W replaced by 1 for a mask of whole lines."""
    batch: Shape
    """The caller's leading axes, which are merged into `slices`."""

    @property
    def shape(self) -> Shape:
        return tuple(self.kspace.shape[-2:])

    def restore(self, x: Tensor) -> Tensor:
        """Give a result for each slice the caller's leading axes."""
        return x.reshape((*self.batch, *x.shape[1:]))


def as_kspace(kspace: Any) -> Tensor:
    """Complex k-space of shape ``(H, W)`` or ``(..., 1, H, W)``."""
    kspace = as_complex(as_float(kspace)).detach()
    if kspace.ndim < 2 or min(kspace.shape[-2:]) < _SMALLEST or kspace.numel() == 0:
        raise ValueError(
            f"k-space must be (H, W) or (..., coils, H, W), at least {_SMALLEST} samples each way; "
            f"got shape {tuple(kspace.shape)}"
        )
    if kspace.ndim > 2 and kspace.shape[-3] != 1:
        raise ValueError(
            f"k-space of shape {tuple(kspace.shape)} has {kspace.shape[-3]} coils, and only "
            "single-coil data is supported; a stack of slices has shape (slices, 1, H, W)"
        )
    return kspace


def measured(kspace: Any, mask: Any) -> Scan:
    """The samples inside `mask`, or those that are not zero if it is None."""
    kspace = as_kspace(kspace)
    mask = kspace != 0 if mask is None else _as_mask(mask, kspace)
    batch, shape = tuple(kspace.shape[:-3]), kspace.shape[-2:]
    mask = mask.expand(kspace.shape).reshape(-1, *shape)
    kspace = kspace.reshape(-1, *shape).where(mask, 0)
    require(kspace.isfinite(), "k-space contains NaN or infinite values inside the mask")
    require(mask.any(-1).any(-1), "the mask is empty: it selects no sample of a slice")
    for axis in (-2, -1):
        if torch.equal(mask.any(axis), mask.all(axis)):
            mask = mask.narrow(axis, 0, 1)
    return Scan(kspace, mask, batch)


def _as_mask(mask: Any, kspace: Tensor) -> Tensor:
    mask = as_tensor(mask).to(kspace.device)
    while mask.ndim > kspace.ndim and len(mask) == 1:
        mask = mask[0]
    sizes = zip(reversed(mask.shape), reversed(kspace.shape), strict=False)
    if not 0 < mask.ndim <= kspace.ndim or any(size not in (1, full) for size, full in sizes):
        height, width = kspace.shape[-2:]
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not fit k-space of shape "
            f"{tuple(kspace.shape)}; use ({width},) for columns, ({height}, 1) for rows, "
            f"or ({height}, {width})"
        )
    require((mask == 0) | (mask == 1), "a mask must hold only 0 and 1, or False and True")
    return mask != 0
