"""Choosing a reader and a variable."""

import os
from pathlib import Path

import numpy as np
from torch import Tensor

from torchslm._tensors import as_tensor
from torchslm.io import mat, npy

_READERS = {".npy": npy.read, ".mat": mat.read}


def read_array(path: str | os.PathLike[str], *, key: str | None = None) -> Tensor:
    """One numeric array from a .npy or .mat file, with the axes that its program shows.

    `key` names the variable. It is needed only where a file holds several arrays; scalars and text
    beside one array do not count.
    """
    path = Path(path)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise ValueError(f"{path}: unknown file type; expected one of {', '.join(_READERS)}")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        variables = reader(path)
    # Parsers of damaged files raise all kinds of errors.
    except Exception as error:
        raise ValueError(f"{path}: cannot be read as {path.suffix}: {error}") from error
    arrays = {name: value for name, value in variables.items() if value.dtype.kind in "biufc"}
    return as_tensor(_pick(arrays, key, path))


def _pick(arrays: dict[str, np.ndarray], key: str | None, path: Path) -> np.ndarray:
    listed = ", ".join(f"{name} {value.shape}" for name, value in arrays.items()) or "none"
    if key is not None:
        if key not in arrays:
            raise ValueError(f"{path}: has no numeric array {key!r}; it has {listed}")
        return arrays[key]
    large = [value for value in arrays.values() if value.size > 1]
    if not large:
        raise ValueError(f"{path}: holds no numeric array")
    if len(large) > 1:
        raise ValueError(f"{path}: holds several arrays, {listed}; choose one with --key")
    return large[0]
