"""Putting a plain array's axes in the order that `mri` expects."""

from torch import Tensor

ORDER = ("slice", "coil", "depth", "row", "col")


def arrange(array: Tensor, axes: str | None) -> Tensor:
    """The array with the five axes of `ORDER`. `axes` names those it has, as in "row,col,coil".

    Axes of size one need no name.
    """
    squeezed = array.squeeze()
    if axes is None:
        if squeezed.ndim != 2:
            hint = "; name its axes with --axes, as in --axes slice,row,col" * (squeezed.ndim > 2)
            raise ValueError(f"an array of shape {tuple(array.shape)} is not one 2-D slice{hint}")
        axes = "row,col"
    names = [name.strip().lower() for name in axes.split(",")]
    if not {"row", "col"} <= set(names) <= set(ORDER) or len(set(names)) != len(names):
        raise ValueError(
            f"--axes {axes!r} must list distinct names from {', '.join(ORDER)}, with row and col"
        )
    if len(names) != array.ndim:
        if len(names) != squeezed.ndim:
            raise ValueError(
                f"--axes names {len(names)} axes, but the array has shape {tuple(array.shape)}"
            )
        array = squeezed
    names += [name for name in ORDER if name not in names]
    array = array.reshape(*array.shape, *(1,) * (len(ORDER) - array.ndim))
    return array.permute([names.index(name) for name in ORDER])
