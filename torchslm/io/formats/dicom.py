"""DICOM images: one file, or a folder with one series. Only pixels and geometry are read."""

from pathlib import Path

import numpy as np

from torchslm.io import geometry
from torchslm.io.axes import named
from torchslm.io.contents import Contents, Conventions, FormatError
from torchslm.io.formats.dicom_frames import Frame, frames_of

SUFFIXES = (".dcm", ".ima")


def is_dicom(path: Path) -> bool:
    """Scanners often give these files no extension."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def files_in(folder: Path) -> list[Path]:
    """Those named as DICOM count even if they are damaged, so that no slice goes missing."""
    shown = (path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")
    return sorted(path for path in shown if path.suffix.lower() in SUFFIXES or is_dicom(path))


def read(path: Path, key: str | None) -> Contents:
    """``([time,] [echo,] [slice,] row, col)``. `key` is the kind of image, such as "phase"."""
    frames = []
    for each in files_in(path) if path.is_dir() else [path]:
        try:
            frames += frames_of(each)
        except FormatError as error:
            raise FormatError(f"{each.name} {error}" if path.is_dir() else str(error)) from None
    if not frames:
        raise FormatError("holds no DICOM image")
    series = {frame.series for frame in frames}
    if len(series) > 1:
        raise FormatError(f"holds {len(series)} series; put each in a folder of its own")
    frames, assumed = _of_one_kind(sorted(frames, key=lambda frame: frame.order), key)
    if len({(frame.pixels.shape, frame.voxel[:2]) for frame in frames}) > 1:
        raise FormatError("its images differ in size; put each size in a folder of its own")
    slices = _by_place(frames)
    order, affine = geometry.stacked([same[0].plane for same in slices], frames[0].voxel)
    array = _stacked([slices[index] for index in order])
    conventions = Conventions("DICOM", seconds=frames[0].seconds)
    array, axes = named(array, ("time", "echo", "slice"), "row,col")
    return Contents(array, axes, True, affine=affine, conventions=conventions, assumed=assumed)


def _of_one_kind(frames: list[Frame], key: str | None) -> tuple[list[Frame], tuple[str, ...]]:
    kinds = list(dict.fromkeys(frame.kind for frame in frames))
    listed = ", ".join(kinds)
    if key is not None and key.lower() not in kinds:
        raise FormatError(f"has no images of the kind {key!r}; it has {listed}")
    if key is None and len(kinds) > 1 and "magnitude" not in kinds:
        raise FormatError(f"holds several kinds of image, {listed}; choose one with --key")
    kind = key.lower() if key else kinds[0] if len(kinds) == 1 else "magnitude"
    assumed = (f"It holds {listed}. The {kind} is read; --key picks another.",)
    return [frame for frame in frames if frame.kind == kind], assumed * (len(kinds) > 1)


def _by_place(frames: list[Frame]) -> list[list[Frame]]:
    """The frames of each slice. A frame that does not say where it lies is a slice of its own."""
    slices: list[list[Frame]] = []
    places = np.empty((0, 12))
    for frame in frames:
        place = np.full(12, np.nan)
        if frame.plane is not None:
            place = np.append(frame.plane.position, frame.plane.directions)
        same = np.flatnonzero(np.abs(places - place).max(1) < geometry.SAME_PLACE)
        if len(same):
            slices[same[0]].append(frame)
        else:
            slices, places = [*slices, [frame]], np.vstack([places, place])
    return slices


def _stacked(slices: list[list[Frame]]) -> np.ndarray:
    """``(time, echo, slice, row, col)``. What repeats a slice and an echo counts as time."""
    counts = [len(same) for same in slices]
    if min(counts) < max(counts):
        raise FormatError(
            f"is incomplete: its slices have from {min(counts)} to {max(counts)} images each"
        )
    echoes = [sorted(frame.echo for frame in same) for same in slices]
    _, repeats = np.unique(echoes[0], return_counts=True)
    if np.ptp(repeats) or (counts[0] > 1 and any(each != echoes[0] for each in echoes)):
        raise FormatError("is incomplete: its echoes do not all have the same number of images")
    array = np.array([[f.pixels for f in sorted(same, key=lambda f: f.echo)] for same in slices])
    return array.reshape(len(slices), len(repeats), -1, *array.shape[2:]).swapaxes(0, 2)
