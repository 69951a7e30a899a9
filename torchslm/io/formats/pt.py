"""PyTorch's .pt files: a tensor, or tensors in dictionaries. No code in them is run."""

import pickle
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from torchslm._utils.tensors import as_float
from torchslm.io.contents import Contents, FormatError, pick


def read(path: Path, key: str | None) -> Contents:
    try:
        tensors = dict(_tensors(torch.load(path, "cpu", weights_only=True), ""))
    except pickle.UnpicklingError:
        raise FormatError("is damaged, or holds more than tensors and dictionaries") from None
    tensor = tensors[pick({name: t.shape for name, t in tensors.items()}, key)].detach().to_dense()
    if tensor.is_floating_point() or tensor.is_complex():
        tensor = as_float(tensor)
    return Contents(tensor.numpy(force=True))


def _tensors(value: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, Mapping | list | tuple):
        for field, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(item, f"{name}.{field}" if name else str(field))
