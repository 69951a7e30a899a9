"""Writing images and masks. Each file is replaced whole or not at all."""

from pathlib import Path
from typing import Any

import numpy as np

from torchslm._utils.atomic import replacing
from torchslm._utils.tensors import as_tensor
from torchslm.io.axes import IMAGE
from torchslm.io.contents import Conventions
from torchslm.io.formats import cfl, fastmri, line_list, nifti, npy
from torchslm.io.reading import Source
from torchslm.io.scan_file import ScanFile, stack_of


def write_image(
    path: Source,
    image: Any,
    *,
    volume: bool = False,
    affine: Any = None,
    std: Any = None,
    like: ScanFile | None = None,
) -> None:
    """Write ``([slices,] [D,] H, W)`` as .npy, .cfl, .nii, .nii.gz or fastMRI's .h5.

    NIfTI and fastMRI files hold the magnitude. Only NIfTI takes an `affine`, and only a fastMRI
    file has room for a `std` beside the image. With `like`, both are as `like.restore` gives them,
    and the file gets that scan's affine, and each of its axes where the format expects it.
    """
    path, array, name = Path(path), _array(image), Path(path).name.lower()
    volume = volume if like is None else len(like.shape) == 3
    if array.ndim < 2 + volume:
        raise ValueError(f"an image needs {2 + volume} axes, got shape {array.shape}")
    if std is not None and not name.endswith(".h5"):
        raise ValueError(f"{path}: only .h5 holds a std too; write it to a file of its own")
    stack, conventions = None, Conventions()
    if like is not None:
        stack, conventions = list(stack_of(like)), like._conventions
        affine, wanted = like.affine if affine is None else affine, like.crop_shape
        if array.shape != (*stack_of(like).values(), *wanted):
            raise ValueError(
                f"an image of shape {array.shape} is not one of {wanted} for each of "
                f"{stack_of(like)}; pass it through the scan's restore"
            )
    if name.endswith(".cfl"):
        array = array.reshape(-1, *array.shape[-2 - volume :]) if stack is None else array
        axes = [*(["slice"] if stack is None else stack), *IMAGE[-2 - volume :]]
        return cfl.write(path, array, axes, conventions)
    with replacing(path) as partial:
        if name.endswith(".npy"):
            npy.write(partial, array)
        elif name.endswith((".nii", ".nii.gz")):
            array = nifti.in_order(array, stack, volume) if stack else array
            nifti.write(partial, array, affine, conventions)
        elif name.endswith(".h5"):
            fastmri.write(partial, array, None if std is None else _array(std))
        else:
            raise ValueError(f"{path}: an image is written as .npy, .cfl, .nii, .nii.gz or .h5")
    return None


def write_mask(path: Source, mask: Any) -> None:
    """Write a mask as .npy, as .cfl, or as .txt with one line number on each row, counted from 0.

    For ``bart pics -p``, expand the mask to the shape of one coil's k-space first.
    """
    path, array, suffix = Path(path), _array(mask) != 0, Path(path).suffix.lower()
    if suffix == ".cfl":
        array = np.atleast_2d(array)
        array = array.reshape(-1, *array.shape[-2:]) if array.ndim > 3 else array
        first = "depth" if _array(mask).ndim == 3 else "slice"
        return cfl.write(path, array, [first, "row", "col"][-array.ndim :], Conventions())
    if suffix not in (".npy", ".txt"):
        raise ValueError(f"{path}: a mask is written as .npy, .cfl or .txt")
    if suffix == ".txt" and array.squeeze().ndim > 1:
        raise ValueError(f"{path}: a mask of shape {array.shape} is not a list of lines")
    with replacing(path) as partial:
        if suffix == ".npy":
            npy.write(partial, array)
        else:
            line_list.write(partial, np.flatnonzero(array).tolist())
    return None


def _array(value: Any) -> np.ndarray:
    return as_tensor(value).numpy(force=True)
