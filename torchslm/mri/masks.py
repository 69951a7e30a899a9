"""Baseline masks. Each is boolean, with exactly the number of lines or points asked for.

Masks of lines are ``(width,)``, with the zero frequency at line ``width // 2``. All but `low_pass`
start from `center` central lines.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.checks import as_shape, count
from torchslm._utils.tensors import seeded
from torchslm.mri.imaging.grids import grid_radius

__all__ = ["equispaced", "low_pass", "one_sided", "poisson_disc", "variable_density"]


def low_pass(width: int, lines: int) -> Tensor:
    """The central lines.

    >>> low_pass(8, 4).int()
    tensor([0, 0, 1, 1, 1, 1, 0, 0], dtype=torch.int32)
    """
    check_counts(width, lines, 0)
    return _run(width, width // 2 - lines // 2, lines)


def equispaced(width: int, lines: int, *, center: int = 32) -> Tensor:
    """The centre, and the other lines evenly spread over the rest."""
    mask, free = _centre(width, lines, center)
    extra = lines - center
    steps = torch.arange(extra, device="cpu")
    return mask.index_fill(0, free[(2 * steps + 1) * len(free) // max(2 * extra, 1)], True)


def variable_density(
    width: int, lines: int, *, center: int = 32, power: float = 6.0, seed: int = 0
) -> Tensor:
    """The centre, and random lines of weight (1 − |k|)^power, with |k| near 1 at the edge."""
    mask, free = _centre(width, lines, center)
    if lines == center:
        return mask
    weight = (1 - (free - width // 2).abs().double() / (width // 2 + 1)) ** power
    drawn = torch.multinomial(weight, lines - center, generator=seeded(seed))
    return mask.index_fill(0, free[drawn], True)


def one_sided(width: int, lines: int, *, center: int = 32) -> Tensor:
    """The centre, extended towards positive frequencies, as in partial Fourier imaging."""
    check_counts(width, lines, center)
    return _run(width, min(width // 2 - center // 2, width - lines), lines)


def poisson_disc(
    shape: Sequence[int], points: int, *, center: int = 24, power: float = 1.0, seed: int = 0
) -> Tensor:
    """A central square, and random points of a plane whose least distance grows as |k|^power."""
    centre = central_square(shape, points, center)
    radius = grid_radius(tuple(centre.shape), torch.zeros((), device="cpu")) ** power
    order = torch.randperm(centre.numel(), generator=seeded(seed), device="cpu")
    low, high, best = 0.0, math.log(4 * max(centre.shape)), order
    # Search for the widest spacing that leaves enough points, then drop the last ones thrown.
    for _ in range(9):
        middle = (low + high) / 2
        thrown = _darts((radius * math.exp(middle)).numpy(), centre.numpy(), order.tolist())
        if len(thrown) + center**2 >= points:
            low, best = middle, torch.tensor(thrown, dtype=torch.long, device="cpu")
        else:
            high = middle
    best = best[~centre.flatten()[best]][: points - center**2]
    return centre.flatten().index_fill(0, best, True).reshape(centre.shape)


def central_lines(mask: Tensor) -> int:
    """The size of the widest low-pass mask that a mask of lines contains."""
    width, mask = len(mask), mask.cpu()
    fits = (n for n in range(int(mask.sum()), 0, -1) if mask[low_pass(width, n)].all())
    return next(fits, 0)


def central_square(shape: Sequence[int], points: int, center: int) -> Tensor:
    sizes = as_shape(shape)
    if len(sizes) != 2 or count(center, "center", 0) > min(sizes):
        raise ValueError(f"a centre of side {center} does not fit a plane of shape {sizes}")
    if not center**2 <= count(points, "points") <= math.prod(sizes):
        raise ValueError(
            f"{points} points were asked for, but the centre alone has {center**2}, and the plane "
            f"{math.prod(sizes)}"
        )
    rows, columns = (_run(size, size // 2 - center // 2, center) for size in sizes)
    return rows[:, None] & columns


def _darts(spacing: np.ndarray, centre: np.ndarray, order: list[int]) -> list[int]:
    """Keep each point in `order` that no earlier one is too close to."""
    blocked, kept = centre.copy(), []
    rows, columns = (np.arange(size) for size in centre.shape)
    for index in order:
        row, column = divmod(index, len(columns))
        if not blocked[row, column]:
            kept.append(index)
            # A spread of spacings lets the density vary smoothly on a grid.
            distance = spacing[row, column] * (0.7 + 0.6 * (len(kept) * 0.618034 % 1))
            if distance > 1:
                r, c = (
                    slice(max(x - int(distance), 0), x + int(distance) + 1) for x in (row, column)
                )
                blocked[r, c] |= np.hypot(rows[r, None] - row, columns[c] - column) < distance
    return kept


def check_counts(width: int, lines: int, center: int) -> None:
    if count(lines, "lines") > count(width, "width"):
        raise ValueError(f"{lines} lines were asked for, but k-space has only {width}")
    if lines < count(center, "center", 0):
        raise ValueError(
            f"{lines} lines are fewer than the {center} lines of the centre; "
            "ask for more lines or a smaller center"
        )


def _centre(width: int, lines: int, center: int) -> tuple[Tensor, Tensor]:
    """The central mask, and the lines outside it."""
    check_counts(width, lines, center)
    mask = _run(width, width // 2 - center // 2, center)
    return mask, (~mask).nonzero()[:, 0]


def _run(width: int, start: int, length: int) -> Tensor:
    mask = torch.zeros(width, dtype=torch.bool, device="cpu")
    mask[start : start + length] = True
    return mask
