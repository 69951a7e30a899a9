"""One level of an orthonormal wavelet transform along one axis."""

import math
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from torchslm._tensors import as_tensor, like


class FilterBank(nn.Module):
    """Split `size` samples into a low and a high band, as a sparse orthogonal matrix.

    Each output row is a weighted sum of a few input rows. `embedding_bag` does that in one pass,
    wrap-around included, where slices need a pass for each tap and a convolution may drop to TF32.
    """

    sources: Tensor
    weight_bits: Tensor

    def __init__(self, low_pass: np.ndarray, size: int) -> None:
        super().__init__()
        taps, half = len(low_pass), size // 2
        high_pass = low_pass[::-1] * (-1) ** np.arange(taps)
        # Index 0 is the analysis and index 1 its transpose. An odd last sample maps to itself.
        sources = np.full((2, size, taps), size - 1)
        weights = np.zeros((2, size, taps))
        weights[:, :, 0] = 1
        if half:
            window = (2 * np.arange(half)[:, None] + np.arange(taps) + 1 - taps // 2) % (2 * half)
            sources[0, : 2 * half] = np.tile(window, (2, 1))
            weights[0, : 2 * half] = np.repeat([low_pass, high_pass], half, axis=0)
            order = np.argsort(sources[0, : 2 * half], axis=None, kind="stable").reshape(-1, taps)
            sources[1, : 2 * half] = order // taps
            weights[1, : 2 * half] = weights[0].flatten()[order]
        self.register_buffer("sources", as_tensor(sources).long(), persistent=False)
        # Held as integers, so that casting the module cannot round them.
        self.register_buffer("weight_bits", as_tensor(weights.view(np.int64)), persistent=False)

    def filter(self, x: Tensor, axis: int, *, inverse: bool) -> Tensor:
        """Filter along `axis`, which is counted from the end."""
        if axis == -1:
            if x.ndim == 1:
                return self.filter(x[:, None], -2, inverse=inverse)[:, 0]
            return self.filter(x.mT, -2, inverse=inverse).mT
        table = x.resolve_conj().resolve_neg().contiguous()
        table = torch.view_as_real(table) if x.is_complex() else table
        size, items = x.shape[axis], math.prod(x.shape[:axis])
        starts = torch.arange(0, items * size, size, device=x.device).view(-1, 1, 1)
        sources = self.sources[int(inverse)].to(x.device) + starts
        weights = like(self.weight_bits[int(inverse)].view(torch.float64), x)
        sums, *_ = torch.embedding_bag(
            table.view(items * size, -1),
            sources.view(-1),
            torch.arange(0, sources.numel(), sources.shape[-1], device=x.device),
            per_sample_weights=weights.expand_as(sources).reshape(-1),
        )
        sums = sums.view(table.shape)
        return torch.view_as_complex(sums) if x.is_complex() else sums


def orthonormal_filter(wavelet: Any) -> np.ndarray:
    """The low-pass filter of a PyWavelets wavelet, orthonormal to double precision.

    PyWavelets gives symlets to about 12 digits and "dmey" to 2. Damped Newton steps move such a
    filter to a nearby one that is orthonormal to its even shifts.
    """
    if isinstance(wavelet, str):
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"unknown wavelet {wavelet!r}; try 'haar', 'db2', 'sym4' or 'coif1'")
        wavelet = pywt.Wavelet(wavelet)
    low_pass = np.array(wavelet.dec_lo[::-1])
    taps = len(low_pass)
    shifts = np.stack([np.eye(taps, k=k) + np.eye(taps, k=-k) for k in range(0, taps, 2)])

    def defect(h: np.ndarray) -> np.ndarray:
        return shifts @ h @ h / 2 - np.eye(len(shifts))[0]

    if not np.allclose(low_pass, wavelet.rec_lo) or np.abs(defect(low_pass)).max() > 5e-3:
        raise ValueError(
            f"wavelet {wavelet.name!r} is not orthogonal; use haar, or a db, sym or coif filter"
        )
    for _ in range(200):
        residual = defect(low_pass)
        if np.abs(residual).max() < 1e-15:
            break
        left, values, right = np.linalg.svd(shifts @ low_pass, full_matrices=False)
        gain = values / (values**2 + np.linalg.norm(residual))
        low_pass = low_pass - (gain * (residual @ left)) @ right
    return low_pass
