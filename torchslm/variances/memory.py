"""Refusing work that cannot fit in memory."""

import math
import os
from importlib import import_module

import torch

from torchslm.model.space import Space

_ASSUMED_BYTES = 16 * 2**30


def require_memory(space: Space, numbers: int, what: str) -> None:
    """Raise if `numbers` reals for each item are more than the device has in all."""
    needed = numbers * math.prod(space.batch) * space.reference.real.element_size()
    device = space.reference.device
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        resource = import_module("resource")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        available = available if cap == resource.RLIM_INFINITY else min(available, cap)
    else:
        available = _ASSUMED_BYTES
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.0f} GB for {space.size:,} unknowns, and the "
            f"device has {available / 2**30:,.0f} GB; use Sampling()"
        )
