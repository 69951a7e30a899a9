"""DICOM images: one file, or a folder with one series. Only pixels and geometry are read."""

from pathlib import Path
from typing import Any

import numpy as np

from torchslm._extras import optional
from torchslm.io.contents import Contents, FormatError, only_array, require_size

_GREYS = np.array([0.299, 0.587, 0.114], np.float32)


def is_dicom(path: Path) -> bool:
    """Scanners often give these files no extension."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read(path: Path, key: str | None) -> Contents:
    only_array(key)
    pydicom = optional("pydicom", "formats")
    paths = sorted(filter(is_dicom, path.iterdir())) if path.is_dir() else [path]
    images = [image for image in map(pydicom.dcmread, paths) if "Rows" in image]
    if not images:
        raise FormatError("holds no DICOM image")
    series = {image.get("SeriesInstanceUID") for image in images}
    if len(series) > 1:
        raise FormatError(f"holds {len(series)} series; put each in a folder of its own")
    images.sort(key=_position)
    array = np.concatenate([_frames(image) for image in images])
    spacing = [*(images[0].get("PixelSpacing") or (1, 1)), images[0].get("SliceThickness") or 1]
    if len(images) > 1:
        spacing[2] = _position(images[1])[0] - _position(images[0])[0] or spacing[2]
    affine = np.diag([*map(float, spacing), 1])
    return Contents(array, "slice,row,col", is_image=True, affine=affine)


def _position(image: Any) -> tuple[float, int]:
    """How far a slice lies along its own normal, and its number, which breaks ties."""
    place, directions = image.get("ImagePositionPatient"), image.get("ImageOrientationPatient")
    along = 0.0
    if place and directions:
        along = float(np.cross(*np.array(directions, float).reshape(2, 3)) @ np.array(place, float))
    return along, int(image.get("InstanceNumber") or 0)


def _frames(image: Any) -> np.ndarray:
    require_size((image.get("NumberOfFrames") or 1, image.Rows, image.Columns))
    pixels = optional("pydicom.pixels", "formats").apply_modality_lut(image.pixel_array, image)
    pixels = pixels @ _GREYS if image.get("SamplesPerPixel", 1) == 3 else pixels
    return pixels.astype(np.float32).reshape(-1, image.Rows, image.Columns)
