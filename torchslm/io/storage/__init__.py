"""Saving and loading models, posteriors and designs."""

from pathlib import Path
from typing import Any

import torch

from torchslm._utils.atomic import load_versioned, save_versioned
from torchslm.io.reading import Source
from torchslm.io.storage.records import decode, encode

# Each version only adds classes and fields, so older files load as they are. Version 2 adds
# `Reconstruction.maps` and `WindowedFourier`; 3 adds `FilteredParts` and each slice's posterior.
FORMAT_VERSION = 3


def save(value: Any, path: Source) -> None:
    """Store a model, an operator, a potential, or the result of a solver, a design or `mri`.

    The file holds only tensors, numbers and names. So a class of your own cannot be stored, and nor
    can a posterior whose model has one. A tensor's graph is not kept.
    """
    save_versioned(Path(path), "torchslm", FORMAT_VERSION, {"value": encode(value)})


def load(path: Source, *, device: torch.device | str = "cpu") -> Any:
    """What `save` stored, with its tensors on `device`. No code in the file is run."""
    stored = load_versioned(path, "torchslm", FORMAT_VERSION, "was not written by torchslm.io.save")
    try:
        return decode(stored["value"], torch.device(device))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path}: is damaged: {error!r}") from error
