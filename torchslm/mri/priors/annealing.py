"""Shrinkage in sliding Fourier windows, with a falling threshold and the data put back."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslm.callbacks import Callback
from torchslm.mri.priors import shrinkage
from torchslm.mri.priors.consistency import Consistency
from torchslm.operators import WindowedFourier

_LARGE, _SMALL = 32, 16
_MOMENTUM = 0.8
_CG_STEPS = 2
# Thresholds over the windows' own: for the edges of the image, and for those of its magnitude.
_EDGES, _MAGNITUDE_EDGES = 0.6, 1.1
# The first threshold, over the image's root mean square.
_FIRST = 0.55
# The last threshold is this share of the noise, or that of the root mean square if it is more.
_OF_NOISE, _OF_IMAGE = 0.5, 0.004
# Steps of these irrational sizes spread the windows' offsets evenly.
_STRIDES = (0.7549, 0.5698)


def anneal(data: Consistency, steps: int, callbacks: Sequence[Callback] = ()) -> Tensor:
    """The image, in units of `data.scale`. The threshold falls from about that to the noise."""
    last = (_OF_NOISE * data.noise_std).clamp(_OF_IMAGE, _FIRST)
    x = ahead = data.start
    for step in range(steps):
        started = time.perf_counter()
        guess = improved(data, ahead, _FIRST * (last / _FIRST) ** (step / (steps - 1)), step)
        data.report(callbacks, step, x, guess, started)
        x, ahead = guess, torch.lerp(x, guess, 1 + _MOMENTUM)
    for callback in callbacks:
        callback.on_end()
    return x


def improved(data: Consistency, x: Tensor, threshold: Tensor, step: int) -> Tensor:
    """`x` after one shrinkage, with the data put back. `step` chooses the windows.

    A volume is shrunk in planes, which take the three orientations in turn.
    """
    axes = [(-2, -1), (-3, -1), (-3, -2)][step % 3]
    if data.ndim == 2:
        # The lines' axis comes last, so that a transposed scan gives the transposed image.
        axes = (-1, -2) if data.line_axis == -2 else (-2, -1)
    offset = [int(step * stride % 1 * _LARGE / 2) for stride in _STRIDES]
    if step % 2:
        frame = WindowedFourier(data.scan.shape, _SMALL, axes=axes, offset=offset)
        x = shrinkage.parts(x, frame, threshold, data.imaginary_share)
    else:
        frame = WindowedFourier(data.scan.shape, _LARGE, axes=axes, offset=offset)
        x = shrinkage.spectra(x, frame, threshold)
    x = shrinkage.edges(x, axes, _EDGES * threshold)
    x = shrinkage.magnitude_edges(x, axes, _MAGNITUDE_EDGES * threshold)
    return data(x, threshold, _CG_STEPS)
