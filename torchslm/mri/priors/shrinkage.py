"""Ways to shrink an image's coefficients towards zero, each by a threshold t.

A coefficient of energy e keeps the share 1 − t²/e of itself. That is the Wiener gain under the
variance which e itself suggests, so the potential behind it is heavy-tailed. Images are complex,
and `threshold` broadcasts against them.
"""

import torch
from torch import Tensor

from torchslm._tensors import abs2, as_complex, per_item, safe_abs
from torchslm.mri.calibration.phase import unit
from torchslm.operators import WindowedFourier

# The share of a coefficient's energy that is taken from its neighbours in frequency.
_POOLING = 0.15


def spectra(x: Tensor, frame: WindowedFourier, threshold: Tensor) -> Tensor:
    """Shrink the patches' complex spectra, which assumes nothing about the phase."""
    coefficients = frame(x)
    kept = gain(pooled(abs2(coefficients)), per_item(threshold, 2))
    return frame.adjoint(_scaled(coefficients, kept))


def parts(x: Tensor, frame: WindowedFourier, threshold: Tensor, share: Tensor) -> Tensor:
    """Turn each patch to its own mean phase, and shrink its real and imaginary parts apart.

    The imaginary part's threshold rises as `share`, a map from 0 to 1, falls.
    """
    patches = frame._patches(x)
    turn = unit(patches.sum((-2, -1), keepdim=True))
    patches = patches * turn.conj().resolve_conj()
    hop = frame.size // 2
    for axis, offset in zip(frame.axes, frame.offset, strict=True):
        centres = (torch.arange(patches.shape[axis - 2], device=x.device) + 1) * hop - offset
        share = share.index_select(axis, centres % x.shape[axis])
    threshold, shrunk = per_item(threshold, 2) / 2**0.5, []
    for part, t in (
        (patches.real, threshold),
        (patches.imag, threshold * per_item(share, 2) ** -0.4),
    ):
        coefficients = torch.fft.rfft2(part, norm="ortho")
        kept = gain(pooled(abs2(coefficients)), t)
        shrunk.append(torch.fft.irfft2(_scaled(coefficients, kept), part.shape[-2:], norm="ortho"))
    return frame._joined(torch.complex(*shrunk) * turn)


def edges(x: Tensor, axes: tuple[int, ...], threshold: Tensor, joint: bool = False) -> Tensor:
    """Shrink the three Haar details of every 2×2 block together, which keeps edges sharp.

    If `joint`, the first axis counts frames, and half of a block's energy is their mean.
    """
    first, second = axes
    beside = x.roll(-1, second)
    sums, differences = x + beside, x - beside
    below = differences.roll(-1, first)
    down, across, diagonal = sums - sums.roll(-1, first), differences + below, differences - below
    energy = abs2(down) + abs2(across) + abs2(diagonal)
    energy = energy.lerp(energy.mean(0), 0.5) if joint else energy
    removed = ((1 - gain(energy, 2 * threshold)) / 16).to(x.dtype)
    down, across, diagonal = down * removed, across * removed, diagonal * removed
    sums = down - down.roll(1, first)
    differences = across + diagonal + (across - diagonal).roll(1, first)
    return x - (sums + differences + (sums - differences).roll(1, second))


def magnitude_edges(
    x: Tensor, axes: tuple[int, ...], threshold: Tensor, joint: bool = False
) -> Tensor:
    """`edges` on the magnitude alone, which is often flat where the phase jumps or wraps."""
    size = safe_abs(x)
    return _scaled(x, edges(size, axes, threshold, joint) / size)


def pooled(energy: Tensor) -> Tensor:
    """Each coefficient's energy, mixed with that of its neighbours along the last two axes.

    A last axis that is shorter than the one before is half of a real patch's spectrum.
    """
    rows, columns = energy.shape[-2:]
    eye = torch.eye(rows, dtype=energy.dtype, device=energy.device)
    whole = half = (1 - 2 * _POOLING) * eye + _POOLING * (eye.roll(1, 0) + eye.roll(-1, 0))
    if columns < rows:
        half = whole[:columns, :columns].clone()
        half[1, 0] = half[-2, -1] = 2 * _POOLING
    return whole @ (energy @ half)


def gain(energy: Tensor, threshold: Tensor) -> Tensor:
    """The share of itself that a coefficient keeps."""
    square = threshold.square()
    return 1 - square / energy.maximum(square)


def _scaled(coefficients: Tensor, factor: Tensor) -> Tensor:
    return coefficients * as_complex(factor)
