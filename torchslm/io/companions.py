"""Masks, coil maps and noise scans from files, fitted to the scan that they go with."""

import warnings

import torch
from torch import Tensor

from torchslm._checks import require
from torchslm._tensors import Shape, as_tensor
from torchslm.io.axes import arrange
from torchslm.io.contents import Contents


def mask_for(contents: Contents, axes: str | None, shape: Shape, line_axis: str | None) -> Tensor:
    """A boolean mask that broadcasts against `shape`, for a scan whose file had `axes`.

    Lines are columns, unless `line_axis` says rows or only rows can be meant.
    """
    mask, samples = as_tensor(contents.array), shape[2:]
    arranged = _in_the_scans_order(mask, contents.axes, axes, shape)
    mask = mask if arranged is None else arranged
    if mask.is_complex():
        require(mask.imag == 0, "a mask must hold only 0 and 1")
        mask = mask.real
    if contents.is_image:
        mask = mask > mask.float().max() / 2
    if mask.dtype != torch.bool:
        mask = mask.double()
    height, width = samples[-2:]
    if mask.squeeze().ndim <= 1 and arranged is None:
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
    elif arranged is None and mask.shape[-3:] == (1, width, 1) and line_axis != "row":
        # fastMRI's masks end in an axis for the real and imaginary parts.
        mask = mask[..., 0]
    return mask != 0


def check_against(mask: Tensor, kspace: Tensor) -> None:
    """Data that is already undersampled shows where a mask has been turned or shifted."""
    held = (kspace[len(kspace) // 2] != 0).any(0)
    mask = mask[len(kspace) // 2, 0].expand_as(held)
    shares = [float((a & ~b).sum() / a.sum()) for a, b in ((mask, held), (held, mask))]
    if min(shares) > 0.2 and float(held.float().mean()) < 0.6:
        warnings.warn(
            f"the mask selects {shares[0]:.0%} zeros, and drops {shares[1]:.0%} of the measured "
            "samples; check its axes, and --line-axis",
            stacklevel=3,
        )


def _in_the_scans_order(
    mask: Tensor, own: str | None, axes: str | None, shape: Shape
) -> Tensor | None:
    """A mask whose axes its file names, or that has those of the scan, with or without coils."""
    names = [name.strip().lower() for name in (axes or "").split(",")]
    if own is not None:
        # BART's pattern for a phase-encode plane has the empty first axis of its k-space.
        is_plane = "coil" in own and names[0] == "depth" and len(mask) == 1
        layouts = [own.replace("row,col,depth", "depth,row,col") if is_plane else own]
    else:
        subsets = (
            [n for n in names if n not in left] for left in ((), ("coil",), ("coil", "slice"))
        )
        layouts = [
            ",".join(kept) for kept in subsets if len(kept) == mask.ndim > 1 and 1 not in mask.shape
        ]
    for layout in layouts:
        found = arrange(mask, layout)
        found = found if len(shape) == 5 else found.squeeze(2)
        fits = found.ndim == len(shape) and all(
            n in (1, m) for n, m in zip(found.shape, shape, strict=True)
        )
        if fits or own is not None:
            return found
    return None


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
