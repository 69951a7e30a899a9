"""Calibration against fully sampled scans."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchslm._tensors import as_float, like
from torchslm.mri.metrics import foreground
from torchslm.mri.reconstruction import Reconstruction
from torchslm.solvers.results import normal_quantile


def conformal_factor(
    results: Sequence[Reconstruction],
    truths: Sequence[Any],
    level: float = 0.9,
    *,
    guarantee: bool = True,
) -> float:
    """The `factor` for which ``result.interval(level, factor=factor)`` covers `level` of a head.

    `results` come from undersampling scans whose fully sampled images are `truths`. Each slice
    counts once, by its pixels above 15% of its 99th percentile.

    With `guarantee`, the expected coverage of a new, exchangeable slice is at least `level`. That
    is conformal risk control: it allows for the new slice being the worst case, so it needs at
    least 1/(1 − level) slices and errs wide by 1/slices. Without it the coverage on these slices is
    `level`.
    """
    reach = normal_quantile(level)
    if not results or len(results) != len(truths):
        raise ValueError(f"expected a truth for each result, got {len(truths)} for {len(results)}")
    scores, weights = [], []
    for result, truth in zip(results, truths, strict=True):
        truth = like(as_float(truth), result.image).abs()
        if truth.shape != result.image.shape:
            raise ValueError(
                f"a truth has shape {tuple(truth.shape)}, its image {tuple(result.image.shape)}"
            )
        errors = (result.image.abs() - truth).abs() / result._spread()
        shape = (result.noise_std.numel(), -1)
        for error, inside in zip(
            errors.reshape(shape), foreground(truth.reshape(shape), 1), strict=True
        ):
            if not bool(inside.any()):
                raise ValueError("a truth is all zero, or holds NaN")
            scores.append(error[inside].cpu().double())
            weights.append(torch.full_like(scores[-1], 1 / len(scores[-1])))
    needed = level * (len(scores) + guarantee)
    if needed >= len(scores) - 1e-9:
        fewest = math.floor(level / (1 - level) + 1e-9) + 1
        raise ValueError(
            f"a guarantee at level {level} needs {fewest} slices, not {len(scores)}; "
            "add scans, or pass guarantee=False"
        )
    ordered, order = torch.cat(scores).sort()
    covered = torch.cat(weights)[order].cumsum(0)
    return float(ordered[int((covered < needed).sum())]) / reach
