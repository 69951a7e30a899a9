"""Choosing many points of a phase-encode plane in one round."""

import numpy as np
import scipy
import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, ratio
from torchslm.operators import Fourier

REACH = 4
_SMOOTHING = 2.0
_MOST_REDUNDANT = 0.9


def redundancy(maps: Tensor, variance: Tensor) -> Tensor:
    """For each slice, the squared correlation of a point's error with that of others.

    The result is ``(slices, 2, offsets, offsets)``: for the point's neighbours, and for those of
    its mirror image, which a nearly real image ties to it. Both are spectra of the pixels'
    `variance` times products of the `maps`, which include the smooth phase.
    """
    shape = tuple(variance.shape[1:])
    transform, offsets = Fourier(shape), torch.arange(-REACH, REACH + 1, device=maps.device)
    rows, columns = ((size // 2 + offsets) % size for size in shape)
    power = maps.real.new_zeros(len(maps), 2, len(rows), len(columns))
    for coil in maps.unbind(1):
        for index, others in enumerate((maps.conj(), maps)):
            spectra = transform((variance * coil)[:, None] * others)
            power[:, index] += abs2(spectra[..., rows[:, None], columns]).sum(1)
    return ratio(power, power[:, :1, REACH : REACH + 1, REACH : REACH + 1])


def pick(scores: Tensor, mask: Tensor, free: Tensor, correlations: Tensor, count: int) -> list[int]:
    """The flat indices of `count` of the `free` points. Each lowers the scores of those like it.

    One point's score is mostly noise. So it is replaced by the local mean, times the share of the
    point that the measured ones leave unexplained. The loop is sequential, so it runs on the host.
    """
    score, taken, left = (x.numpy(force=True) for x in (scores, mask, free))
    near, mirrored = np.log1p(-correlations.numpy(force=True).clip(0, _MOST_REDUNDANT))
    height, width = score.shape
    opposite = np.ix_(*((2 * (size // 2) - np.arange(size)) % size for size in score.shape))
    novelty = scipy.ndimage.convolve(taken * 1.0, near, mode="constant")
    novelty += scipy.ndimage.convolve(taken[opposite] * 1.0, mirrored, mode="constant")
    density = scipy.ndimage.gaussian_filter(np.where(left, score, 0), _SMOOTHING)
    density /= scipy.ndimage.gaussian_filter(np.exp(novelty) * left, _SMOOTHING) + 1e-30
    value = np.where(left, np.log(density.clip(1e-200)) + novelty, -np.inf)
    # A margin lets each window be cut whole, also round the mirror image of the first row.
    margin = REACH + 1
    value, chosen = np.pad(value, margin, constant_values=-np.inf), []
    for _ in range(count):
        row, column = divmod(int(value.argmax()), value.shape[1])
        chosen.append((row - margin) * width + column - margin)
        mirror = (2 * (margin + height // 2) - row, 2 * (margin + width // 2) - column)
        for (r, c), window in (((row, column), near), (mirror, mirrored)):
            value[r - REACH : r + REACH + 1, c - REACH : c + REACH + 1] += window
        value[row, column] = -np.inf
    return chosen
