"""The axes of a file's array, and their order in `mri`.

A scan's images form a stack, with axes such as slice, echo and time. Tensors hold it as one axis.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.tensors import as_float

IMAGE = ("coil", "depth", "row", "col")
# Along these, images show the same slice through the same coils.
FRAMES = ("time", "set", "phase", "echo")
# Axes that a format numbers and does not name. Their images are unrelated, as slices are.
_NUMBERED = tuple(f"axis{number}" for number in range(32))

Stack = Mapping[str, int]
"""The names and sizes of a stack's axes, slowest first. Those of size one are left out."""


def arrange_stack(array: Tensor, axes: str | None) -> tuple[Tensor, dict[str, int]]:
    """``(stack, coil, depth, row, col)``, and the stack's axes. `axes` is as "row,col,coil".

    Axes of size one need no name. Nor does a last axis of real and imaginary parts. Of the stack's
    axes, those nearest to the image's change fastest: the last before it, as in NumPy, and the
    first after it, as in BART and NIfTI.
    """
    names = ["row", "col"] if axes is None else axis_names(axes)
    found = next((x for x in _readings(array, names) if x.ndim == len(names)), None)
    if found is None:
        shape = tuple(array.shape)
        if axes is not None:
            raise ValueError(f"--axes names {len(names)} axes, but the array has shape {shape}")
        hint = "; name its axes with --axes, as in --axes coil,row,col or --axes row,col,slice"
        raise ValueError(
            f"an array of shape {shape} is not one 2-D slice" + hint * (array.squeeze().ndim > 2)
        )
    row = names.index("row")
    outer = [a for a in (*range(row), *range(len(names) - 1, row, -1)) if names[a] not in IMAGE]
    stack: dict[str, int] = {}
    for axis in reversed([axis for axis in outer if found.shape[axis] > 1]):
        name = f"axis{axis}" if names[axis] in stack else names[axis]
        stack = {name: found.shape[axis], **stack}
    for name in IMAGE:
        if name not in names:
            found, names = found[..., None], [*names, name]
    found = found.permute([*outer, *map(names.index, IMAGE)])
    return found.reshape(math.prod(stack.values()), *found.shape[-len(IMAGE) :]), stack


def axis_names(axes: str) -> list[str]:
    names = [name.strip().lower() for name in axes.split(",")]
    others = [name for name in names if name != "slice"]
    known = ("slice", *FRAMES, *IMAGE)
    if not {"row", "col"} <= set(names) <= {*known, *_NUMBERED} or len(set(others)) < len(others):
        raise ValueError(
            f"--axes {axes!r} must list distinct names from {', '.join(known)}, with row and col"
        )
    return names


def named(array: np.ndarray, stack: Sequence[str], image: str) -> tuple[np.ndarray, str]:
    """A reader's array and its axes, without those of `stack` that have size one. One is kept."""
    sizes = dict(zip(stack, array.shape, strict=False))
    sizes = {name: size for name, size in sizes.items() if size > 1} or {"slice": 1}
    return array.reshape(*sizes.values(), *array.shape[len(stack) :]), ",".join([*sizes, image])


def spread(values: Tensor, own: Stack, stack: Stack) -> Tensor:
    """Values for the stack `own`, repeated along the further axes of `stack`, and in its order.

    Values for one image stay as they are, and so do those that `stack` has no place for.
    """
    if not own or not own.items() <= stack.items():
        return values
    item = values.shape[1:]
    order = [list(own).index(name) for name in stack if name in own]
    values = values.reshape(*own.values(), -1).permute(*order, -1)
    values = values.reshape(*(own.get(name, 1) for name in stack), -1)
    return values.expand(*stack.values(), -1).reshape(-1, *item)


def by_slice(stack: Stack) -> Tensor:
    """``(slices, frames)``: the place of each image in the stack."""
    places = torch.arange(math.prod(stack.values()), device="cpu").reshape(tuple(stack.values()))
    order = sorted(range(len(stack)), key=lambda axis: list(stack)[axis] in FRAMES)
    frames = math.prod(size for name, size in stack.items() if name in FRAMES)
    return places.permute(order).reshape(-1, frames)


def _readings(array: Tensor, names: list[str]) -> list[Tensor]:
    """The ways to take an array, the most literal first. No image is two pixels wide."""
    if array.shape[-1:] != (2,) or array.is_complex():
        return [array, array.squeeze()]
    joined = torch.view_as_complex(as_float(array).contiguous())
    literal = [] if names[-1] in ("depth", "row", "col") else [array, array.squeeze()]
    return [*literal, joined, joined.squeeze()]
