"""Baseline line masks. Each is boolean, of shape ``(width,)``, with exactly `lines` lines.

The zero frequency is line ``width // 2``. All but `low_pass` start from `center` central lines.
"""

import torch
from torch import Tensor

from torchslm._checks import count
from torchslm._tensors import seeded

__all__ = ["equispaced", "low_pass", "one_sided", "variable_density"]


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
