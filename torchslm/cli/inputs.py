"""From files and flags to tensors."""

import gzip
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from torch import Tensor

from torchslm import mri
from torchslm._tensors import as_tensor
from torchslm.io import read_array
from torchslm.io.axes import arrange
from torchslm.mri.simulation import simulate_kspace


def device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"--device {name} is not available: {str(error).splitlines()[0]}"
        ) from None


def read_kspace(path: Path, arguments: Namespace) -> Tensor:
    """``(slices, coils, H, W)``, in single precision."""
    array = read_array(path, key=arguments.key)
    try:
        array = arrange(array, arguments.axes)
        if array.shape[2] > 1:
            raise ValueError("3-D k-space is not supported; name that axis slice if it is one")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    data = array[:, :, 0].to(device(arguments.device), torch.complex64)
    return mri.to_kspace(data) if arguments.image else data


def read_mask(path: Path, kspace: Tensor) -> Tensor:
    mask = read_array(path)
    # MATLAB has no vectors, so a list of columns may come as (W, 1).
    fits_only_columns = mask.shape == (kspace.shape[-1], 1) != (kspace.shape[-2], 1)
    return mask[:, 0] if fits_only_columns else mask


def is_fully_sampled(kspace: Tensor) -> bool:
    """Allows for the stray zeros of integer data, but not for an empty line."""
    present = (kspace != 0) & kspace.isfinite()
    lines = present.any(-1).all() & present.any(-2).all()
    return bool(lines & (present.float().mean() > 0.95) & kspace.isfinite().all())


def demo_kspace() -> Tensor:
    """The real MR slice that matplotlib ships, with a simulated phase and simulated noise."""
    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        magnitude = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return simulate_kspace(as_tensor(magnitude).float())[None, None]
