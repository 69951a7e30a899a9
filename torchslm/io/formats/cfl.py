"""BART's pair of files: a text header, .hdr, and column-major complex64 data, .cfl."""

import math
from pathlib import Path

import numpy as np

from torchslm._atomic import replacing
from torchslm.io.contents import Contents, FormatError, only_array, require_size

_MAPS, _SLICE, _DIMENSIONS = 4, 13, 16
_LONGEST_HEADER = 2**16


def read(path: Path, key: str | None) -> Contents:
    only_array(key)
    header, data = (_partner(path, suffix) for suffix in (".hdr", ".cfl"))
    with header.open("rb") as file:
        shape = dimensions(file.read(_LONGEST_HEADER).decode("utf-8-sig", "replace"))
    require_size(shape)
    needed, size = 8 * math.prod(shape), data.stat().st_size
    if size != needed:
        raise FormatError(
            f"the header's shape {shape} needs {needed} bytes, but the data has {size}"
        )
    array = np.fromfile(data, "<c8").reshape(shape, order="F")
    # BART keeps the first axis empty for a phase-encode plane, and for samples on a trajectory.
    names = ["depth", "row", "col"] if shape[0] == 1 < shape[2] else ["row", "col", "depth"]
    names += ["coil"] + ["slice"] * (len(shape) - 4)
    has_sets = len(shape) > _MAPS and shape[_MAPS] > 1
    return Contents(array, None if has_sets else ",".join(names))


def dimensions(header: str) -> tuple[int, ...]:
    """The shape in a header, without the trailing ones after the coil axis."""
    lines = [line.strip() for line in header.splitlines() if line.strip()]
    start = lines.index("# Dimensions") + 1 if "# Dimensions" in lines else 0
    words = next((line for line in lines[start:] if not line.startswith("#")), "").split()
    valid = all(w.isascii() and w.isdigit() and len(w) < 19 and int(w) > 0 for w in words)
    if not (valid and 0 < len(words) <= 2 * _DIMENSIONS):
        raise FormatError("the header has no line of positive sizes after '# Dimensions'")
    shape = [int(word) for word in words] + [1] * 3
    while len(shape) > 4 and shape[-1] == 1:
        shape.pop()
    return tuple(shape)


def write(path: Path, array: np.ndarray, volume: bool) -> None:
    """Write ``([slices,] [depth,] row, col)`` with row, col, depth and slice on 0, 1, 2 and 13."""
    depth = array.shape[-3] if volume else 1
    array = array.reshape(-1, depth, *array.shape[-2:]).transpose(2, 3, 1, 0)
    shape = [*array.shape[:3], *[1] * (_DIMENSIONS - 3)]
    shape[_SLICE] = array.shape[3]
    write_dimensions(path, array.reshape(shape))


def write_dimensions(path: Path, array: np.ndarray) -> None:
    """Write an array whose axes are already BART's."""
    with replacing(path.with_suffix(".hdr")) as header, replacing(path.with_suffix(".cfl")) as data:
        array.astype("<c8").ravel("F").tofile(data)
        header.write_text(
            "# Dimensions\n" + " ".join(map(str, array.shape)) + "\n", encoding="ascii"
        )


def _partner(path: Path, suffix: str) -> Path:
    for candidate in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if candidate.is_file():
            return candidate
    raise FormatError(f"needs {path.with_suffix(suffix).name} beside it")
