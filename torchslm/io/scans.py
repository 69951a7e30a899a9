"""From a file of any format to the arguments of `mri.reconstruct`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.checks import as_shape
from torchslm._utils.tensors import Shape, as_tensor
from torchslm.io import companions, geometry, trajectories, units
from torchslm.io.axes import arrange_stack
from torchslm.io.contents import Contents, Conventions
from torchslm.io.layout import Centring
from torchslm.io.reading import Source, naming, read_contents
from torchslm.io.renaming import with_axes
from torchslm.io.scan_file import ScanFile
from torchslm.mri.imaging.transforms import to_kspace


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
    chopped: str | None = None,
    trajectory_units: str | None = None,
    fov: float | Sequence[float] | None = None,
) -> ScanFile:
    """Read k-space, or an image as its k-space, with the files that go with it.

    Each option is the commands' flag of the same name. A path may have the form ``FILE:KEY``.

    Args:
        key: the variable, measurement or kind of image, where the file has several.
        axes: the array's axes, such as "row,col,coil", where the file does not name them.
        image: the array is an image, not k-space.
        mask, maps, noise_scan, trajectory: the files that hold these.
        shape: the image's: a crop, or the grid for a trajectory.
        line_axis: "col" or "row": what the phase-encoding lines are.
        origin: where the image has its origin, "center" or "corner"; detected by default.
        chopped: the axes along which every other sample is negated, such as "row".
        trajectory_units: by default they are judged from how far the trajectory reaches.
        fov: the image's field of view in millimetres.
    """
    if line_axis not in (None, "row", "col"):
        raise ValueError(f"line_axis must be 'row' or 'col', got {line_axis!r}")
    contents, shape = read_contents(path, key), None if shape is None else as_shape(shape)
    is_image, line_axis = image or contents.is_image, line_axis or contents.line_axis
    with naming(path):
        contents = contents if axes is None else with_axes(contents, axes)
        scan = _as_stored(contents, is_image, line_axis, trajectory is not None)
    points, own = contents.trajectory, None
    if trajectory is not None:
        found = read_contents(trajectory)
        with naming(trajectory):
            points, own = trajectories.for_scan(found, scan)
        contents = replace(contents, space=None, depths=None)
    with naming(trajectory or path):
        if points is None and trajectory_units is not None:
            raise ValueError("has no trajectory, so --trajectory-units does not apply")
        if points is not None and is_image:
            raise ValueError("is an image, so it takes no trajectory")
        if chopped is not None and (is_image or points is not None):
            raise ValueError("--chopped is for Cartesian k-space")
        if points is None:
            scan = _cropped(scan, shape, fov)
        else:
            grid = units.grid_for(points, trajectory_units, shape, fov, contents.space)
            may_widen = shape is None and maps is None
            scan = trajectories.placed(scan, grid, contents, may_widen)

    if maps is not None:
        found = read_contents(maps)
        with naming(maps):
            scan = replace(scan, maps=companions.maps_for(found, axes, scan).to(torch.complex64))
    centring = Centring()
    with naming(path):
        if is_image:
            data = scan.kspace
            data = data * scan.maps if scan.maps is not None and data.shape[1] == 1 else data
            scan = replace(scan, kspace=to_kspace(data, volume=len(scan.shape) == 3))
        elif points is None:
            centring = Centring.of(scan.kspace, origin, chopped)
            scan = _centred(scan, centring)
    if mask is not None:
        found = read_contents(mask)
        with naming(mask):
            chosen = centring.mask(companions.mask_for(found, contents.axes, scan, line_axis))
            companions.check_against(chosen, scan.kspace)
        scan = replace(scan, mask=chosen if scan.acquired is None else chosen & scan.acquired)
    if noise_scan is not None:
        found = read_contents(noise_scan)
        with naming(noise_scan):
            noise = companions.noise_for(found, scan.kspace.shape[1], contents.dwell)
        scan = replace(scan, noise_scan=noise)
    if points is not None:
        # BART's images have their own axes, whatever its samples had.
        scan = replace(scan, _conventions=Conventions(scan._conventions.format))
    return scan if not own else trajectories.side_by_side(scan, own)


def _as_stored(
    contents: Contents, is_image: bool, line_axis: str | None, has_trajectory: bool
) -> ScanFile:
    """The file's own array and what it says of it, with nothing yet centred or transformed."""
    if contents.noise_scan is contents.array:
        raise ValueError("holds no imaging acquisitions, only noise; it can be a --noise-scan")
    if contents.needs_trajectory and not has_trajectory:
        raise ValueError(
            f"its {contents.needs_trajectory} acquisitions do not carry a trajectory; give one "
            "with --trajectory"
        )
    if contents.may_be_off_grid and not has_trajectory:
        warnings.warn(
            "many readouts cross the centre of k-space, so they may not be the lines of one image; "
            "give spokes or spirals a --trajectory, and label a sequence's slices and echoes",
            stacklevel=3,
        )
    data, stack = arrange_stack(as_tensor(contents.array), contents.axes)
    if not (is_image or data.is_complex() or bool((data.float() < 0).any())):
        raise ValueError("is real and not negative, so it is no k-space; for an image, add --image")
    data = data.squeeze(2).to(torch.complex64)
    grid, acquired = tuple(data.shape[2:]), _tensor(contents.mask)
    return ScanFile(
        kspace=data,
        mask=acquired,
        acquired=acquired,
        reference=_tensor(contents.reference),
        noise_scan=_tensor(contents.noise_scan),
        shape=grid,
        crop_shape=tuple(map(min, grid, contents.crop or grid)),
        axes=stack,
        line_axis=-2 if line_axis == "row" else -1,
        affine=contents.affine,
        assumed=contents.assumed,
        _conventions=contents.conventions,
        _is_image=is_image,
    )


def _cropped(scan: ScanFile, shape: Shape | None, fov: float | Sequence[float] | None) -> ScanFile:
    grid, crop, affine = scan.shape, shape or scan.crop_shape, scan.affine
    if len(crop) != len(grid) or any(not 0 < n <= full for n, full in zip(crop, grid, strict=True)):
        raise ValueError(f"--shape {crop} is not a crop of its image, which has shape {grid}")
    if fov is not None:
        centre = geometry.as_indices([size // 2 for size in grid])
        affine = geometry.resized(affine, units.as_fov(fov, len(grid)) / crop, centre)
    if affine is not None:
        starts = [(full - size) // 2 for full, size in zip(grid, crop, strict=True)]
        affine = geometry.moved(affine, geometry.as_indices(starts))
    return replace(scan, crop_shape=crop, affine=affine)


def _centred(scan: ScanFile, centring: Centring) -> ScanFile:
    acquired = None if scan.acquired is None else centring.mask(scan.acquired)
    return replace(
        scan,
        kspace=centring.kspace(scan.kspace),
        mask=acquired,
        acquired=acquired,
        reference=None if scan.reference is None else centring.kspace(scan.reference),
        assumed=scan.assumed + centring.assumed,
    )


def _tensor(array: np.ndarray | None) -> Tensor | None:
    return None if array is None else as_tensor(array)
