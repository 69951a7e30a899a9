"""MATLAB files, from version 4 to 7.3. A struct's fields are named ``struct.field``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchslm.io.contents import Contents, pick, require_size
from torchslm.io.formats import hdf5


def read(path: Path, key: str | None) -> Contents:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, key)
        for _, shape, kind in scipy.io.whosmat(file):
            require_size(shape if kind != "sparse" else (), path.stat().st_size)
        variables = scipy.io.loadmat(file)
    arrays = {n: a for name, value in variables.items() for n, a in _arrays(name, value)}
    array = arrays[pick({name: value.shape for name, value in arrays.items()}, key)]
    return Contents(array.toarray() if scipy.sparse.issparse(array) else array)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if name.startswith("__") or not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())


def _read_hdf5(path: Path, key: str | None) -> Contents:
    """Version 7.3 is HDF5 with the axes reversed. Text and empty arrays are stored as integers."""
    with hdf5.opened(path) as file:
        datasets = {
            name.replace("/", "."): dataset
            for name, dataset in hdf5.numeric_datasets(file).items()
            if not name.startswith("#")
            and dataset.attrs.get("MATLAB_class") not in (b"char", "char")
            and not {"MATLAB_empty", "MATLAB_object_decode"} & set(dataset.attrs)
        }
        name = pick({name: dataset.shape[::-1] for name, dataset in datasets.items()}, key)
        return Contents(np.transpose(hdf5.load(datasets[name])))
