"""From a file of any format to the arguments of `mri.reconstruct`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslm._checks import as_shape
from torchslm._tensors import Shape, as_tensor
from torchslm.io import companions, layout, trajectories
from torchslm.io.axes import arrange
from torchslm.io.contents import Contents
from torchslm.io.reading import Source, locate, naming, read_contents
from torchslm.mri.data.batch import checked_mask
from torchslm.mri.transforms import to_kspace


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanFile:
    """A scan in this library's conventions, in single precision."""

    kspace: Tensor
    """``(slices, coils, [D,] H, W)``, or ``(slices, coils, samples, readouts)`` on a trajectory."""
    mask: Tensor | None = None
    """The samples that were acquired and selected, or None where only zeros tell."""
    acquired: Tensor | None = None
    """The same before a mask file selected from them."""
    maps: Tensor | None = None
    noise_scan: Tensor | None = None
    trajectory: Tensor | None = None
    shape: Shape
    """The shape of the image that the samples encode."""
    crop_shape: Shape
    """The shape of the image without oversampling."""
    line_axis: int = -1
    """−1 if phase-encoding lines are columns, −2 if they are rows."""
    affine: np.ndarray | None = None
    """From the indices (row, col, slice or depth) of the cropped image to millimetres."""

    @property
    def arguments(self) -> dict[str, Any]:
        """For ``mri.reconstruct(**scan.arguments)``."""
        names = ("kspace", "mask", "maps", "noise_scan", "trajectory")
        geometry = {"volume": len(self.shape) == 3}
        return {name: getattr(self, name) for name in names} | (
            geometry if self.trajectory is None else {"shape": self.shape}
        )

    def crop(self, image: Tensor) -> Tensor:
        """The central `crop_shape` of an image of `shape`."""
        for axis, size in enumerate(self.crop_shape, -len(self.shape)):
            image = image.narrow(axis, (image.shape[axis] - size) // 2, size)
        return image


def read_scan(
    path: Source,
    *,
    key: str | None = None,
    axes: str | None = None,
    image: bool = False,
    mask: Source | None = None,
    maps: Source | None = None,
    noise_scan: Source | None = None,
    trajectory: Source | None = None,
    shape: Sequence[int] | None = None,
    line_axis: str | None = None,
    origin: str | None = None,
) -> ScanFile:
    """Read k-space, or an image as its k-space, with the files that go with it.

    Each option is the command line's flag of the same name; docs/formats.md describes them.
    """
    if line_axis not in (None, "row", "col"):
        raise ValueError(f"line_axis must be 'row' or 'col', got {line_axis!r}")
    contents, shape = read_contents(path, key), None if shape is None else as_shape(shape)
    is_image, line_axis = image or contents.is_image, line_axis or contents.line_axis
    with naming(path):
        data = _arranged(contents, axes, is_image)
    if axes is not None and contents.axes is not None and contents.trajectory is None:
        # What the file says about its samples holds for its own axes only.
        is_own = data.shape == _arranged(contents, None, is_image).shape
        contents = contents if is_own else replace(contents, mask=None, crop=None)
    if trajectory is not None:
        contents = _with_trajectory(contents, trajectory, data, shape)
    grid = contents.shape or tuple(data.shape[2:])
    with naming(path):
        crop = _crop(contents, grid, shape)

    coil_maps = None
    if maps is not None:
        found = read_contents(maps)
        with naming(maps):
            coil_maps = companions.maps_for(found, axes, grid).to(torch.complex64)
    shifted: tuple[int, ...] = ()
    with naming(path):
        if is_image and contents.trajectory is not None:
            raise ValueError("is an image, so it takes no trajectory")
        if is_image:
            data = data * coil_maps if coil_maps is not None and data.shape[1] == 1 else data
            data = to_kspace(data, volume=len(grid) == 3)
        elif contents.trajectory is None:
            data, shifted = layout.centred(data, origin)

    selected = acquired = (
        None if contents.mask is None else layout.centred_mask(as_tensor(contents.mask), shifted)
    )
    if mask is not None:
        found = read_contents(mask)
        with naming(mask):
            selected = companions.mask_for(
                found, axes or contents.axes, tuple(data.shape), line_axis
            )
            selected = layout.centred_mask(selected, shifted)
            companions.check_against(checked_mask(selected, data, data.ndim - 2), data)
        selected = selected if acquired is None else selected & acquired
    noise = None if contents.noise_scan is None else as_tensor(contents.noise_scan)
    if noise_scan is not None:
        found = read_contents(noise_scan)
        with naming(noise_scan):
            noise = companions.noise_for(found, data.shape[1])
    return ScanFile(
        kspace=data,
        mask=selected,
        acquired=acquired,
        maps=coil_maps,
        noise_scan=noise,
        trajectory=None if contents.trajectory is None else as_tensor(contents.trajectory),
        shape=grid,
        crop_shape=crop,
        line_axis=-2 if line_axis == "row" else -1,
        affine=_cropped_affine(contents.affine, grid, crop),
    )


def _arranged(contents: Contents, axes: str | None, is_image: bool) -> Tensor:
    """``(slices, coils, [depth,] row, col)``, complex."""
    data = arrange(as_tensor(contents.array), axes or contents.axes)
    if not (is_image or data.is_complex() or bool((data.float() < 0).any())):
        raise ValueError("is real and not negative, so it is no k-space; for an image, add --image")
    return data.squeeze(2).to(torch.complex64)


def _with_trajectory(
    contents: Contents, source: Source, data: Tensor, shape: Shape | None
) -> Contents:
    array, is_bart = (
        read_contents(source).array,
        locate(source)[0].suffix.lower() in (".cfl", ".hdr"),
    )
    with naming(source):
        points = trajectories.components_last(array, tuple(data.shape[2:]), is_bart)
        points, shape = trajectories.in_cycles(points, shape)
    return replace(contents, trajectory=points, shape=shape, crop=None)


def _crop(contents: Contents, grid: Shape, shape: Shape | None) -> Shape:
    if shape is None:
        return tuple(map(min, grid, contents.crop or grid))
    if len(shape) != len(grid) or any(
        not 0 < n <= full for n, full in zip(shape, grid, strict=True)
    ):
        raise ValueError(f"--shape {shape} is not a crop of its image, which has shape {grid}")
    return shape


def _cropped_affine(affine: np.ndarray | None, grid: Shape, crop: Shape) -> np.ndarray | None:
    if affine is None:
        return None
    *depth, row, column = ((full - size) // 2 for full, size in zip(grid, crop, strict=True))
    shift = np.eye(4)
    shift[:3, 3] = [row, column, sum(depth)]
    return affine @ shift
