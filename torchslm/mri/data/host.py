"""Masks on the host. Choices that follow from a mask's shape then need not wait for a GPU."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_COPIES = WeakTensorKeyDictionary()


def on_host(mask: Tensor) -> Tensor:
    """A CPU copy, which is made only once. So `mask` must never be changed in place."""
    if mask.is_cpu:
        return mask
    if mask not in _COPIES:
        _COPIES[mask] = mask.cpu()
    return _COPIES[mask]


def on_device(mask: Tensor, device: torch.device) -> Tensor:
    """A mask of the host on `device`, for which `on_host` needs no copy."""
    moved = mask.to(device)
    if not moved.is_cpu:
        _COPIES[moved] = mask
    return moved
