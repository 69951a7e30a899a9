"""Masks, coil maps and noise scans from files, fitted to the scan that they go with."""

import torch
from torch import Tensor

from torchslm._checks import require
from torchslm._tensors import Shape, as_tensor
from torchslm.io.axes import arrange
from torchslm.io.contents import Contents


def mask_for(contents: Contents, samples: Shape, line_axis: str | None) -> Tensor:
    """A boolean mask that broadcasts against ``(slices, coils, *samples)``.

    Lines are columns, unless `line_axis` says rows or only rows can be meant.
    """
    mask = as_tensor(contents.array)
    if contents.axes is not None:
        mask = arrange(mask, contents.axes)
        mask = mask if len(samples) == 3 else mask.squeeze(2)
    if mask.is_complex():
        require(mask.imag == 0, "a mask must hold only 0 and 1")
        mask = mask.real
    if contents.is_image:
        mask = mask > mask.float().max() / 2
    if mask.dtype != torch.bool:
        mask = mask.double()
    height, width = samples[-2:]
    if mask.squeeze().ndim <= 1 and contents.axes is None:
        # A column of a square scan's size is a mask of rows, as it is in `mri.reconstruct`.
        is_column = mask.shape == (height, 1)
        is_rows = is_column or mask.numel() == height != width
        along = line_axis or ("row" if is_rows and _is_flags(mask) else "col")
        lines = _flags(mask.flatten(), height if along == "row" else width, along)
        return lines[:, None] if along == "row" else lines
    if not _is_flags(mask):
        raise ValueError("a mask must hold only 0 and 1, or be a list of line numbers")
    if len(samples) == 3 and mask.ndim == 2:
        mask = mask.unsqueeze(-1 if line_axis == "row" else -2)
    elif len(samples) == 2 and mask.ndim > 2 and mask.shape[-2:] == (width, 1):
        # fastMRI's masks end in an axis for the real and imaginary parts.
        mask = mask[..., 0] if line_axis != "row" and contents.axes is None else mask
    return mask != 0


def maps_for(contents: Contents, axes: str | None, shape: Shape) -> Tensor:
    """``(slices or 1, coils, *shape)``. A plain array has the scan's `axes`, or coils at an end."""
    array, spatial = as_tensor(contents.array), "depth,row,col" if len(shape) == 3 else "row,col"
    layouts = [axes, f"coil,{spatial}", f"{spatial},coil", f"slice,coil,{spatial}"]
    for layout in [contents.axes] if contents.axes else layouts:
        try:
            maps = arrange(array, layout)
        except ValueError:
            continue
        maps = maps if len(shape) == 3 else maps.squeeze(2)
        if maps.shape[2:] == shape:
            return maps
    raise ValueError(
        f"maps of shape {tuple(array.shape)} do not fit images of shape {shape}; "
        "they need the coils first or last, and one set of maps (ecalib -m1 in BART)"
    )


def noise_for(contents: Contents, coils: int) -> Tensor:
    """``(coils, samples)``, from an array with the coils first or last."""
    noise = as_tensor(contents.array).squeeze()
    if coils > 1 and noise.shape[:1] != (coils,):
        if noise.shape[-1:] != (coils,):
            raise ValueError(f"a noise scan of shape {tuple(noise.shape)} has no {coils} coils")
        noise = noise.movedim(-1, 0)
    return noise.reshape(coils, -1)


def _is_flags(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _flags(values: Tensor, size: int, along: str) -> Tensor:
    """One flag for each of `size` lines, from such flags or from a list of line numbers."""
    if _is_flags(values) and (len(values) > 2 or values.dtype == torch.bool):
        if len(values) != size:
            raise ValueError(
                f"a mask of shape ({len(values)},) does not fit the {size} {along}s of k-space; "
                "--line-axis says whether lines are rows or columns"
            )
        return values != 0
    require(values == values.round(), "a mask must hold only 0 and 1, or whole line numbers")
    if not 0 <= float(values.min()) <= float(values.max()) < size:
        raise ValueError(
            f"lists lines {values.min():.0f} to {values.max():.0f}, but k-space has {along}s 0 to "
            f"{size - 1}; lines count from 0, and --line-axis says whether they are rows or columns"
        )
    counts = values.long().bincount(minlength=size)
    if int(counts.max()) > 1:
        raise ValueError(f"lists line {int(counts.argmax())} more than once")
    return counts > 0
