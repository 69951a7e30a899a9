"""Averages over the directions of a group, which leave an integral over its norm alone."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_CELLS = 4096


class Sphere:
    """Directions in `size` dimensions, with a density ∝ exp(κ cos θ) about one axis.

    Its averages are Bessel functions, which torch has for two orders only, and which overflow for
    large groups. Scaled by powers of p = size/(size + κ) they are smooth and bounded on [0, 1], so
    they are read from a table for each size that occurs.
    """

    def __init__(self, size: Tensor) -> None:
        sizes, which = size.unique(return_inverse=True)
        tables = np.concatenate([_table(round(d)) for d in sizes.tolist()], axis=1)
        self.size, self._start = size, which * (_CELLS + 1)
        self._columns = torch.tensor(tables, device=size.device)

    def __call__(self, kappa: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """p, log(M / p^((size − 1)/2)) and 1 − E cos θ, where M averages exp(κ(cos θ − 1))."""
        p = self.size / (self.size + kappa)
        place = (p * _CELLS).nan_to_num_(0)
        cell, part = place.long().add_(self._start), place.frac_()
        log_mean, log_rise, bend, bend_rise = (column.take(cell) for column in self._columns)
        return p, log_mean.addcmul_(part, log_rise), bend.addcmul_(part, bend_rise).mul_(p)


@lru_cache(maxsize=64)
def _table(size: int) -> np.ndarray:
    """Both scaled averages at evenly spaced p, each followed by its rise to the next p."""
    p = np.linspace(0, 1, _CELLS + 1).clip(1e-12)
    kappa = size * (1 / p - 1)
    if size == 1:
        angles, weights = np.array([0, np.pi]), np.zeros(2)
    else:
        root = np.sqrt((size - 2) ** 2 + 4 * kappa**2 + 1e-6)[:, None]
        mode = np.arcsin(np.sqrt(2 * (size - 2) / (size - 2 + root)))
        low, high = ((mode + side * 12 / np.sqrt(root)).clip(0, np.pi) for side in (-1, 1))
        nodes, shares = np.polynomial.legendre.leggauss(64)
        angles = low + (high - low) * (nodes + 1) / 2
        weights = np.log(shares * (high - low)) + (size - 2) * np.log(np.sin(angles))
    fall = 2 * np.sin(angles / 2) ** 2
    logs = weights - kappa[:, None] * fall
    peak = logs.max(1, keepdims=True)
    density = np.exp(logs - peak)
    log_mean = peak[:, 0] + np.log(density.sum(1))
    log_mean = log_mean - log_mean[-1] - (size - 1) / 2 * np.log(p)
    bend = (density * fall).sum(1) / density.sum(1) / p
    return np.stack([c for x in (log_mean, bend) for c in (x, np.diff(x, append=x[-1]))])
