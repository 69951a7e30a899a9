"""Putting a plain array's axes in the order that `mri` expects."""

import torch
from torch import Tensor

from torchslm._tensors import as_float

ORDER = ("slice", "coil", "depth", "row", "col")


def arrange(array: Tensor, axes: str | None) -> Tensor:
    """The array with the five axes of `ORDER`. `axes` names those it has, as in "row,col,coil".

    Axes of size one need no name. Nor does a last axis of real and imaginary parts. Several axes
    may be named slice; the first of them then changes fastest, as in BART and NIfTI.
    """
    names = ["row", "col"] if axes is None else _names(axes)
    found = next((x for x in _readings(array, names) if x.ndim == len(names)), None)
    if found is None:
        shape = tuple(array.shape)
        if axes is not None:
            raise ValueError(f"--axes names {len(names)} axes, but the array has shape {shape}")
        hint = "; name its axes with --axes, as in --axes coil,row,col or --axes row,col,slice"
        raise ValueError(
            f"an array of shape {shape} is not one 2-D slice" + hint * (array.squeeze().ndim > 2)
        )
    for name in ORDER:
        if name not in names:
            found, names = found[..., None], [*names, name]
    order = sorted(range(len(names)), key=lambda axis: (ORDER.index(names[axis]), -axis))
    return found.permute(order).flatten(0, -len(ORDER))


def _names(axes: str) -> list[str]:
    names = [name.strip().lower() for name in axes.split(",")]
    others = [name for name in names if name != "slice"]
    if not {"row", "col"} <= set(names) <= set(ORDER) or len(set(others)) != len(others):
        raise ValueError(
            f"--axes {axes!r} must list distinct names from {', '.join(ORDER)}, with row and col"
        )
    return names


def _readings(array: Tensor, names: list[str]) -> list[Tensor]:
    """The ways to take an array, the most literal first. No image is two pixels wide."""
    if array.shape[-1:] != (2,) or array.is_complex():
        return [array, array.squeeze()]
    joined = torch.view_as_complex(as_float(array).contiguous())
    literal = [array, array.squeeze()] if names[-1] in ("slice", "coil") else []
    return [*literal, joined, joined.squeeze()]
