"""Convolution that does not wrap round, from a spectrum on a grid of twice the size."""

import itertools
import math

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, as_complex, plus_times, times
from torchslm._utils.tracing import is_eager
from torchslm.operators.pieces import in_pieces


class Toeplitz:
    """Convolves images of shape `grid` with the response whose real spectrum is `kernel`.

    The doubled grid's frequencies are copies of the image's own, each shifted by half a step or not
    along each axis. One copy at a time needs no padding, and fits the cache.
    """

    def __init__(self, kernel: Tensor, grid: Shape) -> None:
        self._grid, self._axes = grid, list(range(-len(grid), 0))
        kernel = kernel / (2 ** len(grid) * math.prod(grid))
        shifts = list(itertools.product((0, 1), repeat=len(grid)))
        self._responses = [
            as_complex(kernel[(..., *(slice(half, None, 2) for half in halves))])
            for halves in shifts
        ]
        waves = [_half_step(grid, halves, kernel) for halves in shifts[1:]]
        self._waves = [(wave, wave.conj().resolve_conj()) for wave in waves]

    def __call__(self, x: Tensor) -> Tensor:
        if not is_eager(x) or self._responses[0].numel() > math.prod(self._grid):
            return self._product(x)
        found = in_pieces(lambda part: self._product(part).reshape(part.shape), len(self._grid), x)
        return found.reshape((1,) * (self._responses[0].ndim - x.ndim) + x.shape)

    def _product(self, x: Tensor) -> Tensor:
        multiply, add = (times, plus_times) if is_eager(x) else (torch.mul, torch.addcmul)

        def circular(images: Tensor, response: Tensor) -> Tensor:
            spectrum = multiply(torch.fft.fftn(images, dim=self._axes), response)
            return torch.fft.ifftn(spectrum, dim=self._axes, norm="forward")

        total = circular(x, self._responses[0])
        for response, (wave, back) in zip(self._responses[1:], self._waves, strict=True):
            total = add(total, circular(x * wave, response), back)
        return total


def _half_step(grid: Shape, halves: tuple[int, ...], reference: Tensor) -> Tensor:
    wave = as_complex(reference.new_ones(()))
    for size, half in zip(grid, halves, strict=True):
        x = torch.arange(size if half else 1, dtype=wave.real.dtype, device=wave.device)
        wave = wave[..., None] * (-1j * torch.pi / size * x).exp()
    return wave
