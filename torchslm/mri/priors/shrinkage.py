"""Ways to shrink an image's coefficients towards zero, each by a threshold t.

A coefficient of energy e keeps the share 1 − t²/e of itself. That is the Wiener gain under the
variance which e itself suggests, so the potential behind it is heavy-tailed. Images are complex,
and `threshold` broadcasts against them.
"""

import torch
from torch import Tensor

from torchslm._tensors import abs2, energy, per_item, safe_abs
from torchslm.mri.calibration.phase import unit
from torchslm.mri.priors.sliding import SlidingWindows, kept
from torchslm.operators import WindowedFourier

# The share of a coefficient's energy that is taken from its neighbours in frequency.
_POOLING = 0.15


def spectra(x: Tensor, frame: WindowedFourier, threshold: Tensor) -> Tensor:
    """Shrink the patches' complex spectra, which assumes nothing about the phase."""
    coefficients = frame(x)
    return frame.adjoint(_shrunk(coefficients, per_item(threshold, 2)))


def parts(x: Tensor, frame: SlidingWindows, threshold: Tensor, share: Tensor) -> Tensor:
    """Turn each patch to its own mean phase, and shrink its real and imaginary parts apart.

    The imaginary part's threshold rises as `share`, a map from 0 to 1, falls.
    """
    patches = frame._patches(x)
    turn = unit(patches.sum((-2, -1), keepdim=True))
    patches = patches * turn.conj().resolve_conj()
    for which, axis in enumerate(frame.axes):
        share = share.index_select(axis, frame.centres(which, x.device))
    threshold, shrunk = per_item(threshold, 2) / 2**0.5, []
    for part, t in (
        (patches.real, threshold),
        (patches.imag, threshold * per_item(share, 2) ** -0.4),
    ):
        coefficients = _shrunk(torch.fft.rfft2(part, norm="ortho"), t)
        shrunk.append(torch.fft.irfft2(coefficients, part.shape[-2:], norm="ortho"))
    return frame._joined(torch.complex(*shrunk) * turn)


def edges(x: Tensor, axes: tuple[int, ...], threshold: Tensor, joint: bool = False) -> Tensor:
    """Shrink the three Haar details of every 2×2 block together, which keeps edges sharp.

    If `joint`, the first axis counts frames, and half of a block's energy is their mean.
    """
    first, second = axes
    rows = torch.stack([x, x.roll(-1, first)])
    blocks = torch.cat([rows, rows.roll(-1, second)])
    details = blocks - blocks.mean(0)
    power = energy(details)
    power = power.lerp(power.mean(0), 0.5) if joint else power
    square = threshold.square()
    removed = _scaled(details, square / power.maximum(square))
    rows = removed[:2] + removed[2:].roll(1, second)
    return x.sub(rows[0] + rows[1].roll(1, first), alpha=0.25)


def magnitude_edges(
    x: Tensor, axes: tuple[int, ...], threshold: Tensor, joint: bool = False
) -> Tensor:
    """`edges` on the magnitude alone, which is often flat where the phase jumps or wraps."""
    size = safe_abs(x)
    return _scaled(x, edges(size, axes, threshold, joint) / size)


def pooled(power: Tensor) -> Tensor:
    """Each coefficient's energy, mixed with that of its neighbours along the last two axes.

    A last axis that is shorter than the one before is half of a real patch's spectrum.
    """
    rows, columns = (
        _pooling(power.shape[-2], n, power.dtype, power.device) for n in power.shape[-2:]
    )
    return rows @ (power @ columns)


@kept
def _pooling(period: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    eye = torch.eye(period, dtype=dtype, device="cpu")
    matrix = (1 - 2 * _POOLING) * eye + _POOLING * (eye.roll(1, 0) + eye.roll(-1, 0))
    if size < period:
        matrix = matrix[:size, :size].clone()
        matrix[1, 0] = matrix[-2, -1] = 2 * _POOLING
    return matrix.to(device)


def gain(power: Tensor, threshold: Tensor) -> Tensor:
    """The share of itself that a coefficient keeps."""
    square = threshold.square()
    return 1 - square / power.maximum(square)


def _shrunk(coefficients: Tensor, threshold: Tensor) -> Tensor:
    return _scaled(coefficients, gain(pooled(abs2(coefficients)), threshold))


def _scaled(coefficients: Tensor, factor: Tensor) -> Tensor:
    return coefficients * factor.to(coefficients.dtype)
