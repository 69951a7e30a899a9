"""The encoding in an ISMRMRD header, which fastMRI files carry too. Nothing else is read."""

from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchslm.io.contents import FormatError


@dataclass(frozen=True)
class Encoding:
    """Triples are (x, y, z): the readout, then the two phase encodings."""

    encoded: tuple[int, ...]
    crop: tuple[int, ...]
    """The part of the encoded matrix that lies in the field of view of the reconstruction."""
    spacing: tuple[float, ...]
    """Millimetres between pixels of the encoded matrix."""
    limits: tuple[tuple[int, int, int] | None, ...]
    """The minimum, maximum and centre of each phase encoding's counter."""
    trajectory: str

    @classmethod
    def of(cls, dataset: Any) -> "Encoding":
        # The strict schema of the ismrmrd package refuses headers that other programs write.
        text = np.asarray(dataset[()]).item()
        root = ElementTree.fromstring(text.strip(b"\0") if isinstance(text, bytes) else text)

        def numbers(path: str, *names: str) -> list[float] | None:
            steps = "/".join("{*}" + step for step in f"encoding/{path}".split("/"))
            values = [root.findtext(f"{steps}/{{*}}{name}") for name in names]
            return None if None in values else [float(str(value)) for value in values]

        encoded = numbers("encodedSpace/matrixSize", *"xyz")
        if encoded is None or min(encoded[:2]) < 1:
            raise FormatError("its header gives no size for the encoded matrix")
        encoded[2] = max(encoded[2], 1)
        crop = numbers("reconSpace/matrixSize", *"xyz") or encoded
        field = numbers("encodedSpace/fieldOfView_mm", *"xyz") or [0.0] * 3
        shown = numbers("reconSpace/fieldOfView_mm", *"xyz") or [0.0] * 3
        crop = [
            round(n * part / whole) if part > 0 and whole > 0 else size
            for n, size, part, whole in zip(encoded, crop, shown, field, strict=True)
        ]
        limits = [
            numbers(f"encodingLimits/kspace_encoding_step_{step}", "minimum", "maximum", "center")
            for step in (1, 2)
        ]
        return cls(
            encoded=tuple(map(int, encoded)),
            crop=tuple(int(min(c, n) if c > 0 else n) for c, n in zip(crop, encoded, strict=True)),
            spacing=tuple(whole / n or 1.0 for whole, n in zip(field, encoded, strict=True)),
            limits=tuple((x and (int(x[0]), int(x[1]), int(x[2]))) or None for x in limits),
            trajectory=(root.findtext("{*}encoding/{*}trajectory") or "cartesian").strip(),
        )
