"""Checked k-space and its mask."""

from collections.abc import Iterator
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
    """``(*batch, H, W)``, zero outside the mask."""
    mask: Tensor
    """Boolean, ``(*batch, H, W)``, with H or W replaced by 1 for a mask of whole lines."""

    @property
    def shape(self) -> Shape:
        return tuple(self.kspace.shape[-2:])

    @property
    def batch(self) -> Shape:
        return tuple(self.kspace.shape[:-2])

    @property
    def share(self) -> Tensor:
        """The measured fraction of each slice."""
        return self.mask.to(self.kspace.real.dtype).mean((-2, -1))

    def slices(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each slice's k-space and mask, both ``(H, W)``."""
        mask = self.mask.expand_as(self.kspace)
        return zip(self.kspace.reshape(-1, *self.shape), mask.reshape(-1, *self.shape), strict=True)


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
    shape = (*kspace.shape[:-3], *kspace.shape[-2:])
    mask = mask.expand(kspace.shape).reshape(shape)
    kspace = kspace.reshape(shape).where(mask, 0)
    require(kspace.isfinite(), "k-space contains NaN or infinite values inside the mask")
    require(mask.any(-1).any(-1), "the mask is empty: it selects no sample of a slice")
    for axis in (-2, -1):
        if torch.equal(mask.any(axis), mask.all(axis)):
            mask = mask.narrow(axis, 0, 1)
    return Scan(kspace, mask)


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
