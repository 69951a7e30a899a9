"""The leading eigenvectors of ESPIRiT's coils × coils matrix at each pixel.

The matrices are given by their `correlation`, ``(*offsets, coils, coils)``: a few Fourier
coefficients over the image. Vectors are ``(coils, *shape)``.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, abs2, inner, ratio

_POWER_STEPS, _PAIR_STEPS = 8, 6
_NUMBERS_AT_ONCE = 2**20


def leading_vectors(correlation: Tensor, start: Tensor) -> Tensor:
    """The first eigenvector, by power iteration from `start`."""
    found = torch.empty_like(start)
    for rows, transposed in _matrices(correlation.mT, tuple(start.shape[1:])):
        v = start[:, rows].movedim(0, -1)[..., None, :]
        for _ in range(_POWER_STEPS):
            v = _normalised(v @ transposed)
        found[:, rows] = v[..., 0, :].movedim(-1, 0)
    return found


def surveyed(correlation: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """The first two eigenvectors and the second eigenvalue, exactly. It suits only a small grid."""
    vectors, second = [], []
    for _, matrices in _matrices(correlation, shape):
        values, bases = torch.linalg.eigh(matrices)
        vectors.append(torch.stack([bases[..., -1], bases[..., -2]]))
        second.append(values[..., -2])
    return torch.cat(vectors, 1).movedim(-1, 1), torch.cat(second)


def leading_pairs(correlation: Tensor, survey: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """As `surveyed`, on any grid: by subspace iteration from the nearest pixel of a `survey`."""
    found = survey.new_empty(*survey.shape[:2], *shape)
    second, start = found.real.new_empty(shape), survey.movedim((0, 1), (-2, -1))
    first, *others = (_nearest(*n, survey) for n in zip(shape, start.shape, strict=False))
    for rows, transposed in _matrices(correlation.mT, shape):
        pair = start[torch.meshgrid(first[rows], *others, indexing="ij")]
        for step in range(_PAIR_STEPS):
            pair = pair @ transposed
            pair = _orthonormal(pair) if step % 2 else pair
        pair, second[rows] = _diagonalised(pair, pair @ transposed)
        found[:, :, rows] = pair.movedim((-2, -1), (0, 1))
    return found, second


def _nearest(size: int, coarse: int, reference: Tensor) -> Tensor:
    """For each pixel along an axis, the nearest one of a coarse grid with the same centre."""
    places = (torch.arange(size, device=reference.device) - size // 2) * (coarse / size)
    return (places.round().long() + coarse // 2) % coarse


def _normalised(v: Tensor) -> Tensor:
    length = inner(v, v, 1).sqrt()[..., None]
    return v * ratio(torch.ones_like(length), length)


def _orthonormal(pair: Tensor) -> Tensor:
    first, second = _normalised(pair[..., 0, :]), pair[..., 1, :]
    second = second - torch.linalg.vecdot(first, second)[..., None] * first
    return torch.stack([first, _normalised(second)], -2)


def _diagonalised(pair: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors within the span of an orthonormal `pair`, and the lower eigenvalue."""
    (u, v), (upper, lower) = pair.unbind(-2), inner(pair, products, 1).unbind(-1)
    coupling, gap = torch.linalg.vecdot(v, products[..., 0, :]), (upper - lower) / 2
    angle = torch.atan2(coupling.abs(), gap)[..., None] / 2
    v = v * torch.polar(torch.ones_like(gap), coupling.angle())[..., None]
    turned = [angle.cos() * u + angle.sin() * v, angle.cos() * v - angle.sin() * u]
    return torch.stack(turned, -2), (upper + lower) / 2 - (gap.square() + abs2(coupling)).sqrt()


def _matrices(correlation: Tensor, shape: Shape) -> Iterator[tuple[slice, Tensor]]:
    """A few rows of the image at a time, and their pixels' matrices."""
    first, *others = (
        _waves(size, offsets, correlation)
        for size, offsets in zip(shape, correlation.shape, strict=False)
    )
    count = max(1, _NUMBERS_AT_ONCE // (correlation.shape[-1] ** 2 * math.prod(shape[1:])))
    correlation = correlation.contiguous()
    for start in range(0, shape[0], count):
        rows, matrices = slice(start, start + count), correlation
        for axis, factors in enumerate([first[rows], *others]):
            matrices = (factors @ matrices.flatten(axis + 1)).unflatten(
                -1, matrices.shape[axis + 1 :]
            )
        yield rows, matrices


def _waves(size: int, offsets: int, reference: Tensor) -> Tensor:
    """exp(2πi·x·k/size) for every pixel x and offset k."""
    x, k = (torch.arange(n, device=reference.device) - n // 2 for n in (size, offsets))
    return (2j * torch.pi / size * torch.outer(x, k).to(reference.real.dtype)).exp()
