"""The command ``info``. It prints sizes and geometry, and never any text from a header."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch

from torchslm.cli import inputs
from torchslm.cli.views import middle_image
from torchslm.cli.worker import Worker
from torchslm.io import ScanFile, geometry
from torchslm.io.axes import FRAMES
from torchslm.io.scan_file import as_slices
from torchslm.mri.calibration.centre import calibration_block
from torchslm.mri.calibration.echo import echo_shift, rolled
from torchslm.mri.calibration.virtual_coils import VirtualCoils
from torchslm.mri.data.batch import ScanStack
from torchslm.mri.data.scan import Scan

_SIDES = (("left", "right"), ("back", "front"), ("feet", "head"))


def run(arguments: Namespace, worker: Worker) -> None:
    scan = inputs.read(arguments.input, arguments, worker.device, arguments.mask)
    for name, text in [("file", str(arguments.input)), *describe(scan)]:
        print(f"{name:<14}{text}")


def describe(scan: ScanFile) -> Iterator[tuple[str, str]]:
    """Sampling and noise are those of the image that a report would show."""
    one = ScanStack.of(**as_slices(scan).arguments)[middle_image(scan)]
    names = ("depth", "row", "col")[-len(scan.shape) :]
    axes = {**scan.axes, **dict(zip(names, scan.crop_shape, strict=True))}
    yield "format", scan._conventions.format
    yield "axes", ", ".join(f"{name} {size}" for name, size in axes.items())
    if frames := [name for name in scan.axes if name in FRAMES]:
        yield (
            "frames",
            f"{' and '.join(frames)}, which share their maps; --joint solves them as one",
        )
    if scan.shape != scan.crop_shape:
        yield "grid", f"{_sizes(scan.shape)}, cropped to {_sizes(scan.crop_shape)}"
    yield "coils", f"{one.coils}" + ", with given maps" * (scan.maps is not None)
    yield from _sampling(scan, one)
    if scan.reference is not None:
        held = scan.reference.ne(0).any(1).any(0).nonzero()
        yield "reference", _sizes((held.amax(0) - held.amin(0) + 1).tolist())
    yield "noise", _noise(scan, one)
    yield from _geometry(scan, names)
    yield from (("assumed", sentence) for sentence in scan.assumed)


def _sampling(scan: ScanFile, one: Scan) -> Iterator[tuple[str, str]]:
    if scan._is_image:
        yield "sampling", "none: these are images, and their transform is taken as k-space"
        return
    if scan.trajectory is not None:
        readouts = int(one.sampled.any(0).sum())
        yield "sampling", f"a trajectory; {readouts} readouts of {len(one.sampled)} samples"
        yield (
            "acceleration",
            f"{1 / float(one.sampled_fraction):.2f}, by the cells of the grid that it meets",
        )
        yield "centre", f"its nearest sample is {_nearest(one):.2f}/FOV from the zero frequency"
        return
    axis = one.line_axis() if one.gaps() else None
    axis = scan.line_axis if axis is None or one.ndim == 3 else axis
    lines = one.sampled.movedim(axis, 0).flatten(1).any(1)
    kind = "rows" if axis == -2 else "columns"
    yield "sampling", f"Cartesian; {int(lines.sum())} of {len(lines)} {kind} hold samples"
    inside = one.sampled[tuple(slice(a.min(), a.max() + 1) for a in one.sampled.nonzero().T)]
    yield (
        "acceleration",
        f"{inside.numel() / int(inside.sum()):.2f}"
        + (
            f", or {1 / float(one.sampled_fraction):.2f} with the empty margins"
            if 1.05 * inside.numel() < one.pixels
            else ""
        ),
    )
    shift = echo_shift(one)
    echo = tuple(size // 2 - step for size, step in zip(one.shape, shift, strict=True))
    block = calibration_block(rolled(one, shift), max(one.shape)).shape[1:]
    yield "centre", f"the echo is at {echo}, in a measured block of {_sizes(block)}"


def _nearest(one: Scan) -> float:
    assert one.trajectory is not None
    return float(
        (one.trajectory[one.sampled] * one.trajectory.new_tensor(one.shape)).norm(dim=-1).min()
    )


def _noise(scan: ScanFile, one: Scan) -> str:
    with torch.no_grad():
        level = float(VirtualCoils.of(rolled(one, echo_shift(one))).noise_std)
    if scan.noise_scan is None:
        return f"about {level:.3g}, estimated from the data"
    return f"{level:.3g}, from a noise scan of {scan.noise_scan.shape[1]} samples"


def _geometry(scan: ScanFile, names: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    if scan.affine is None:
        yield "geometry", "unknown; --fov gives the pixels' size"
        return
    order = ("row", "col", "depth" if len(names) == 3 else "slice")
    sizes = zip(order, geometry.voxel_size(scan.affine), strict=True)
    # An affine has 1 for a thickness that is not known.
    known = [(name, size) for name, size in sizes if scan.oriented or (name, size) != ("slice", 1)]
    yield "voxel", ", ".join(f"{name} {size:.4g}" for name, size in known) + " mm"
    if not scan.oriented:
        yield "orientation", "unknown, so outputs do not say where left and right are"
        return
    towards = (_SIDES[np.abs(x).argmax()][int(max(x, key=abs) > 0)] for x in scan.affine[:3, :3].T)
    ways = zip(order, towards, strict=True)
    yield "orientation", ", ".join(f"{name} towards the {side}" for name, side in ways)
    for name, row in zip(("affine", "", ""), scan.affine[:3].round(3) + 0.0, strict=True):
        yield name, " ".join(f"{value:9.3f}" for value in row)


def _sizes(shape: tuple[int, ...] | list[int]) -> str:
    return " × ".join(map(str, shape))
