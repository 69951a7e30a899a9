"""Single samples that a spark, not the object, has made large."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.tensors import abs2
from torchslm.mri.data.groups import by_samples, samples_of
from torchslm.mri.data.scan import Scan

_CANDIDATES = 16
_REACH = 4
_FEWEST_AROUND = 12
# A spike has this many times the power of its nearest neighbours, and of the mean around it.
_OVER_NEAREST, _OVER_AROUND = 25, 30
# Or it has this many times the power of the echo, and of its nearest neighbours.
_OVER_ECHO = 3


def without_spikes(scans: Sequence[Scan]) -> list[Scan]:
    """Slices in which each spike is reported, is set to zero, and gets no weight.

    The object's own peaks are spared: they are wider than one sample, or have a mirror image.
    """
    powers = by_samples(_powers, [scan.detached().with_hard_mask() for scan in scans])
    return [_without(_find(p, s.sampled_on_host, s), s) for p, s in zip(powers, scans, strict=True)]


def _powers(scans: Sequence[Scan]) -> list[Tensor]:
    """On the host, where the few candidates are looked at one by one."""
    return list(abs2(samples_of(scans).normalised()[0]).sum(1).cpu())


def _without(spikes: list[tuple[int, ...]], scan: Scan) -> Scan:
    if not spikes:
        return scan
    kspace, weights = scan.kspace.clone(), scan.kspace.real.new_ones(1, *scan.samples)
    for place in spikes:
        kspace.movedim(0, -1)[place] = 0
        weights[(0, *place)] = 0
    places = ", ".join(map(str, sorted(spikes)))
    warnings.warn(f"k-space has a spike at {places}, which is left out", stacklevel=2)
    return replace(scan, kspace=kspace, weights=weights)


def _find(power: Tensor, taken: Tensor, scan: Scan) -> list[tuple[int, ...]]:
    # Lines that were not measured are closed up, so that neighbours are measured ones.
    kept = []
    for axis in range(power.ndim):
        kept.append(taken.movedim(axis, 0).reshape(taken.shape[axis], -1).any(1).nonzero()[:, 0])
    grid = torch.meshgrid(*kept, indexing="ij")
    dense, present = power[grid], taken[grid]
    nearest = _largest_neighbour(dense)
    echo = _echo(dense)
    contrast = dense / (nearest + 1e-6 * dense.mean())
    # The second ranking finds a spike beside the echo, where its contrast is low.
    flat = {int(dense.argmax())}
    flat |= set(contrast.flatten().topk(min(_CANDIDATES, dense.numel())).indices.tolist())
    spikes = []
    for index in flat:
        at = tuple(map(int, np.unravel_index(index, dense.shape)))
        if contrast[at] < _OVER_ECHO or max(abs(a - b) for a, b in zip(at, echo, strict=True)) < 2:
            continue
        window = tuple(slice(max(i - _REACH, 0), i + _REACH + 1) for i in at)
        number = int(present[window].sum()) - 1
        around = (dense[window].double().sum() - dense[at]) / max(number, 1)
        stands_out = contrast[at] > _OVER_NEAREST and dense[at] > _OVER_AROUND * around
        is_tallest = int((_OVER_ECHO * dense > dense[at]).sum()) == 1
        place = tuple(int(line[i]) for line, i in zip(kept, at, strict=True))
        found = number >= _FEWEST_AROUND and (stands_out or is_tallest)
        if found and dense[at] > 1e-4 * dense.mean() and not _is_signal(place, power, scan):
            spikes.append(place)
    return spikes


def _is_signal(place: tuple[int, ...], power: Tensor, scan: Scan) -> bool:
    """Whether a peak is at the zero frequency, or is mirrored, as a periodic texture's is."""
    if scan.trajectory is not None:
        return bool(scan.radius[place] * max(scan.shape) < 1)
    mirror = tuple((2 * (n // 2) - i) % n for i, n in zip(place, scan.shape, strict=True))
    return not any(place) or bool(power[mirror] > power[place] / 10)


def _largest_neighbour(power: Tensor) -> Tensor:
    largest = torch.zeros_like(power)
    for axis, size in enumerate(power.shape):
        for step in (1, -1) if size > 1 else ():
            largest = largest.maximum(power.roll(step, axis))
    return largest


def _echo(power: Tensor) -> tuple[int, ...]:
    """Where the power peaks once no single sample has a say: each counts as its best neighbour."""
    level = power.minimum(_largest_neighbour(power)) ** 0.5
    for axis in range(power.ndim):
        level = level + (level.roll(1, axis) + level.roll(-1, axis)) / math.sqrt(2)
    return tuple(map(int, np.unravel_index(int(level.argmax()), power.shape)))
