"""NIfTI images. Their axes are (row, col, slice)."""

import math
from pathlib import Path

import numpy as np

from torchslm._extras import optional
from torchslm.io.contents import Contents, FormatError, only_array, require_size


def read(path: Path, key: str | None) -> Contents:
    only_array(key)
    image = optional("nibabel", "formats").load(path, mmap=False)
    size, is_packed = path.stat().st_size, path.suffix.lower() == ".gz"
    require_size(image.shape, size)
    if not is_packed and math.prod(image.shape) * image.get_data_dtype().itemsize > size:
        raise FormatError(f"is truncated: it is too short for an array of shape {image.shape}")
    axes = ",".join(["row", "col"] + ["slice"] * (len(image.shape) - 2))
    return Contents(np.asarray(image.dataobj), axes, is_image=True, affine=image.affine)


def write(path: Path, array: np.ndarray, affine: np.ndarray | None) -> None:
    """Write the magnitude of ``([slices,] [depth,] row, col)``, since viewers show nothing else."""
    nibabel = optional("nibabel", "formats")
    data = np.abs(array).astype(np.float32).T.swapaxes(0, 1)
    image = nibabel.Nifti1Image(data, np.eye(4) if affine is None else affine)
    image.header.set_xyzt_units("unknown" if affine is None else "mm")
    nibabel.save(image, path)
