"""Shrinkage in sliding Fourier windows, with a falling threshold and the data put back."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslm._utils.tensors import like, per_item
from torchslm.callbacks import Callback
from torchslm.mri.priors import across_frames, shrinkage
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.mri.priors.sliding import SlidingWindows

_LARGE, _SMALL, _TINY = 32, 16, 8
_PLANES = ((-2, -1), (-3, -1), (-3, -2))
_MOMENTUM = 0.8
_CG_STEPS = 2
# Thresholds over the windows' own: for the edges of the image, and for those of its magnitude.
_EDGES, _MAGNITUDE_EDGES = 0.6, 1.1
# The first threshold, over the image's root mean square.
_FIRST = 0.55
# The last threshold is this share of the noise, or that of the root mean square if it is more.
_OF_NOISE, _OF_IMAGE = 0.5, 0.004
# The same for joint frames: the last threshold, and those of the parts, edges and magnitudes.
_JOINT_OF_NOISE, _JOINT_PARTS, _JOINT_EDGES, _JOINT_MAGNITUDES = 0.3, 0.5, 0.75, 0.3
# Steps of these irrational sizes spread the windows' offsets evenly.
_STRIDES = (0.7549, 0.5698)


def anneal(data: NormalEquations, steps: int, callbacks: Sequence[Callback] = ()) -> Tensor:
    """The image, in units of `data.scale`. The threshold falls from about that to the noise."""
    of_noise = _JOINT_OF_NOISE if data.scan.joint else _OF_NOISE
    last = (of_noise * data.noise_std).clamp(_OF_IMAGE, _FIRST)
    thresholds = _FIRST * (last / _FIRST) ** per_item(
        like(torch.arange(steps, device=last.device), last) / (steps - 1), last.ndim
    )
    x = ahead = data.start
    for step, threshold in enumerate(thresholds):
        started = time.perf_counter()
        guess = improved(data, ahead, threshold, step)
        data.report(callbacks, step, x, guess, started)
        x, ahead = guess, torch.lerp(x, guess, 1 + _MOMENTUM)
    for callback in callbacks:
        callback.on_end()
    return x


def improved(data: NormalEquations, x: Tensor, threshold: Tensor, step: int) -> Tensor:
    """`x` after one shrinkage, with the data put back. `step` chooses the windows."""
    shrink = shrunk_jointly if data.scan.joint else _shrunk
    return data(shrink(x, data, step, threshold), threshold, _CG_STEPS)


def _shrunk(x: Tensor, data: NormalEquations, step: int, threshold: Tensor) -> Tensor:
    frame, square = _windows(data, step, _SMALL if step % 2 else _LARGE), threshold.square()
    if step % 2:
        x = shrinkage.parts(x, frame, square, data.quadrature_ratio)
    else:
        x = shrinkage.spectra(x, frame, square)
    x = shrinkage.edges(x, frame.axes, square, _EDGES)
    return shrinkage.magnitude_edges(x, frame.axes, square, _MAGNITUDE_EDGES)


def shrunk_jointly(x: Tensor, data: NormalEquations, step: int, threshold: Tensor) -> Tensor:
    """One step's shrinkage of a slice's frames. Unlike ones still gain from their phase."""
    frame, tiny = _windows(data, step, _SMALL), _windows(data, step, _TINY)
    square = threshold.square()
    if step % 2:
        x = shrinkage.parts(x, frame, _JOINT_PARTS**2 * square, data.quadrature_ratio)
    x = across_frames.spectra(x, tiny if step % 2 else frame, threshold)
    x = shrinkage.edges(x, frame.axes, square, _JOINT_EDGES, joint=True)
    x = across_frames.magnitudes(x, tiny, _JOINT_MAGNITUDES * threshold)
    return shrinkage.magnitude_edges(x, frame.axes, square, _MAGNITUDE_EDGES, joint=True)


def _windows(data: NormalEquations, step: int, size: int) -> SlidingWindows:
    """A volume is shrunk in planes, which take the three orientations in turn."""
    axes = _PLANES[step % len(_PLANES)]
    if data.ndim == 2:
        # The lines' axis comes last, so that a transposed scan gives the transposed image.
        axes = (-1, -2) if data.line_axis == -2 else (-2, -1)
    offset = [int(step * stride % 1 * _LARGE / 2) for stride in _STRIDES]
    return SlidingWindows(data.scan.shape, size, axes=axes, offset=offset)
