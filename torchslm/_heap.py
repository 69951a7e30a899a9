"""Letting a large CPU solve reuse the memory that it frees.

glibc hands every large block back to the operating system, which clears it page by page when it is
asked for again. At millions of pixels that takes as long as the arithmetic. But glibc looks in its
heap's gaps first, and never returns a gap that lies below a block in use. So a solve makes one wide
gap beforehand. Most of its pages stay untouched until needed, and no setting of glibc changes.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

_BLOCK = 2**24


@contextmanager
def reusing_memory(size: int) -> Iterator[None]:
    """Inside, the main thread keeps up to `size` freed bytes for reuse. They are returned after."""
    libc = _glibc() if size >= 2 * _BLOCK else None
    if libc is None or is_managed():
        yield
        return
    # Once it has seen a block freed, glibc takes smaller ones from its heap.
    for block in _blocks(libc, size, _BLOCK + _BLOCK // 16):
        libc.free(block)
    blocks = _blocks(libc, size, _BLOCK)
    for block in blocks[:-1]:
        libc.free(block)
    try:
        yield
    finally:
        for block in blocks[-1:]:
            libc.free(block)
        libc.malloc_trim(0)


def _blocks(libc: ctypes.CDLL, size: int, each: int) -> list[int]:
    """The addresses of as many as could be had, in order."""
    return sorted(filter(None, (libc.malloc(each) for _ in range(size // each))))


def is_managed() -> bool:
    """Whether the user has tuned glibc's allocator, or limited the address space."""
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
    if tuned or any(name.startswith("MALLOC_") and name.endswith("_") for name in os.environ):
        return True
    resource = import_module("resource")
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)


@cache
def _glibc() -> ctypes.CDLL | None:
    if platform.system() != "Linux" or platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p
    libc.free.argtypes, libc.free.restype = [ctypes.c_void_p], None
    libc.malloc_trim.argtypes = [ctypes.c_size_t]
    return libc
