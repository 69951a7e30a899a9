"""K-space simulated from a magnitude image."""

from typing import Any

import torch
from torch import Tensor

from torchslm._utils.tensors import as_float, seeded, white_noise
from torchslm.mri.imaging.transforms import to_kspace


def simulate_kspace(magnitude: Any, *, noise: float = 0.015, seed: int = 0) -> Tensor:
    """Give an image a random smooth phase, and add noise of `noise` times its 99th percentile."""
    magnitude, generator = as_float(magnitude), seeded(seed)
    rows, columns = (
        torch.linspace(-1, 1, n, dtype=magnitude.dtype, device=magnitude.device)
        for n in magnitude.shape
    )
    y, x = torch.meshgrid(rows, columns, indexing="ij")
    polynomials = torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y], dim=-1)
    phase = polynomials @ white_noise((6,), magnitude, generator)
    kspace = to_kspace(torch.polar(magnitude, phase))
    return kspace + noise * magnitude.quantile(0.99) * white_noise(kspace.shape, kspace, generator)
