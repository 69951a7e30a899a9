"""Reading arrays from files."""

from torchslm.io.reading import read_array

__all__ = ["read_array"]
