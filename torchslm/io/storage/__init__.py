"""Saving and loading models, posteriors and designs."""

from pathlib import Path
from typing import Any

import torch

from torchslm import __version__
from torchslm._atomic import load_tensors, save_tensors
from torchslm.io.reading import Source
from torchslm.io.storage.records import decode, encode

# Version 2 adds `Reconstruction.maps` and `WindowedFourier`, so version 1 loads as it is.
FORMAT_VERSION = 2


def save(value: Any, path: Source) -> None:
    """Store a model, an operator, a potential, or the result of a solver, a design or `mri`.

    The file holds only tensors, numbers and names. So a class of your own cannot be stored, and nor
    can a posterior whose model has one. A tensor's graph is not kept.
    """
    header = {"format": "torchslm", "format_version": FORMAT_VERSION, "written_by": __version__}
    save_tensors(Path(path), header | {"value": encode(value)})


def load(path: Source, *, device: torch.device | str = "cpu") -> Any:
    """What `save` stored, with its tensors on `device`. No code in the file is run."""
    stored = load_tensors(path)
    if not isinstance(stored, dict) or stored.get("format") != "torchslm":
        raise ValueError(f"{path}: was not written by torchslm.io.save")
    if stored.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path}: has format version {stored.get('format_version')}, and this release reads "
            f"versions up to {FORMAT_VERSION}; upgrade torchslm"
        )
    try:
        return decode(stored["value"], torch.device(device))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path}: is damaged: {error!r}") from error
