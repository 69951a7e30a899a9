"""PNG and TIFF, in grey. Each page of a TIFF is a slice."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from torchslm.io.contents import Contents, Conventions, only_array


def read(path: Path, key: str | None) -> Contents:
    only_array(key)
    with Image.open(path, formats=["PNG", "TIFF"]) as file:
        array = np.stack([np.asarray(_grey(page)) for page in ImageSequence.Iterator(file)])
    return Contents(array, "slice,row,col", is_image=True, conventions=Conventions("a picture"))


def _grey(page: Image.Image) -> Image.Image:
    is_grey = page.mode in ("1", "L", "F") or page.mode.startswith("I")
    return (page if is_grey else page.convert("RGBA").convert("RGB")).convert("F")
