"""How much memory a device has."""

import os
from importlib import import_module

import torch

_ASSUMED_BYTES = 16 * 2**30


def device_bytes(device: torch.device) -> int:
    """In all, and not what is free now, so that the same call makes the same choices."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    resource = import_module("resource")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return available if cap == resource.RLIM_INFINITY else min(available, cap)
