"""Ways to shrink an image's coefficients towards zero, each by a threshold t.

A coefficient of energy e keeps the share 1 − t²/e of itself. That is the Wiener gain under the
variance which e itself suggests, so the potential behind it is heavy-tailed. Images are complex,
and `square`, which is t², has one value for each of them. Where a CPU needs no graph, its kernels
do the same in fewer passes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchslm._utils.caching import cached_tensor
from torchslm._utils.compiling import hot
from torchslm._utils.tensors import Shape, per_item, planes
from torchslm.mri.calibration.phase import unit
from torchslm.mri.priors.sliding import SlidingWindows
from torchslm.operators import WindowedFourier
from torchslm.operators.native import shrinkage as kernels
from torchslm.operators.pieces import in_pieces

# The share of a coefficient's energy that is taken from its neighbours in frequency.
_POOLING = 0.15


def spectra(x: Tensor, frame: WindowedFourier, square: Tensor) -> Tensor:
    """Shrink the patches' complex spectra, which assumes nothing about the phase."""
    return _in_patches(_patch_spectra, x, frame, square)


def _patch_spectra(patches: Tensor, square: Tensor) -> Tensor:
    return torch.fft.ifft2(_shrunk(torch.fft.fft2(patches, norm="ortho"), square), norm="ortho")


def parts(x: Tensor, frame: SlidingWindows, square: Tensor, share: Tensor) -> Tensor:
    """Turn each patch to its own mean phase, and shrink its real and imaginary parts apart.

    The imaginary part's threshold rises as `share`, a map from 0 to 1, falls.
    """
    for which, axis in enumerate(frame.axes):
        share = share.index_select(axis, frame.centres(which, x.device))
    return _in_patches(_patch_parts, x, frame, square / 2, square / 2 * share**-0.8)


def _patch_parts(patches: Tensor, of_real: Tensor, of_imaginary: Tensor) -> Tensor:
    turn = unit(patches.sum((-2, -1), keepdim=True))
    spectra = torch.fft.rfft2(_apart(patches * turn.conj().resolve_conj()), norm="ortho")
    squares = torch.stack(torch.broadcast_tensors(of_real, of_imaginary))
    shrunk = torch.fft.irfft2(_shrunk(spectra, squares), patches.shape[-2:], norm="ortho")
    return torch.complex(*shrunk) * turn


def _in_patches(
    shrink: Callable[..., Tensor], x: Tensor, frame: WindowedFourier, *squares: Tensor
) -> Tensor:
    """x after ``shrink(patches, *squares)``, or after the CPU kernel that does the same."""
    shrink = _by_kernel if kernels.suits(x, *squares) else shrink
    each = (per_item(square, 2) for square in squares)
    return frame._joined(in_pieces(shrink, 2, frame._patches(x), *each, overwrite=True))


def _by_kernel(patches: Tensor, *squares: Tensor) -> Tensor:
    # Scaling the thresholds spares the transform a pass.
    count = patches.shape[-2:].numel()
    shrunk = kernels.patch_spectra(torch.fft.fft2(patches), _POOLING, *(count * s for s in squares))
    return torch.fft.ifft2(shrunk)


def edges(x: Tensor, axes: Shape, square: Tensor, factor: float = 1, joint: bool = False) -> Tensor:
    """Shrink the three Haar details of every 2×2 block together, which keeps edges sharp.

    The threshold is multiplied by `factor`. If `joint`, the first axis counts frames, and half of a
    block's energy is their mean.
    """
    if not joint and kernels.suits(x, square):
        return _edges_by_kernel(x, axes, factor**2 * square, of_magnitude=False)
    return torch.complex(*_edges(_apart(x), axes, square, factor, joint))


def magnitude_edges(
    x: Tensor, axes: Shape, square: Tensor, factor: float, joint: bool = False
) -> Tensor:
    """`edges` on the magnitude alone, which is often flat where the phase jumps or wraps."""
    if not joint and kernels.suits(x, square):
        return _edges_by_kernel(x, axes, factor**2 * square, of_magnitude=True)
    return _scaled(x, _magnitude_gain(planes(x), axes, square, factor, joint))


def _edges_by_kernel(x: Tensor, axes: Shape, square: Tensor, of_magnitude: bool) -> Tensor:
    axes, last = tuple(sorted(axes)), (-2, -1)
    return kernels.edges(x.movedim(axes, last), square, of_magnitude).movedim(last, axes)


@hot
def _edges(parts: Tensor, axes: Shape, square: Tensor, factor: float, joint: bool) -> Tensor:
    """`edges` for the real `parts` of an image, which lie along the first axis."""
    first, second = axes
    rows = torch.stack([parts, parts.roll(-1, first)])
    blocks = torch.cat([rows, rows.roll(-1, second)])
    details = blocks - blocks.mean(0)
    power = details.square().sum((0, 1))
    power = power.lerp(power.mean(0), 0.5) if joint else power
    removed = details / (power / square).clamp_min(factor**2)
    rows = removed[:2] + removed[2:].roll(1, second)
    return parts.sub(rows[0] + rows[1].roll(1, first), alpha=factor**2 / 4)


@hot
def _magnitude_gain(
    parts: Tensor, axes: Shape, square: Tensor, factor: float, joint: bool
) -> Tensor:
    size = (_power(parts) + 1e-10).sqrt()
    return _edges(size[None], axes, square, factor, joint)[0] / size


def pooled(power: Tensor) -> Tensor:
    """Each coefficient's energy, mixed with that of its neighbours along the last two axes.

    A last axis that is shorter than the one before is half of a real patch's spectrum.
    """
    return _pooled(power, _pooling(power.shape[-2:], power.dtype, power.device))


def _pooled(power: Tensor, matrix: Tensor) -> Tensor:
    if len(matrix) == power.shape[-2] * power.shape[-1]:
        return (power.flatten(-2) @ matrix).view_as(power)
    return matrix @ (power @ matrix)


@cached_tensor
def _pooling(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix of one axis for a large square spectrum; for others, that of both at once."""
    rows, columns = shape
    eye = torch.eye(rows, dtype=dtype, device="cpu")
    matrix = (1 - 2 * _POOLING) * eye + _POOLING * (eye.roll(1, 0) + eye.roll(-1, 0))
    if columns == rows > 8:
        return matrix.to(device)
    both, index = torch.kron(matrix, matrix), torch.arange(rows * rows, device="cpu")
    row, column = index // rows, index % rows
    # A real patch's energy at −k is that at k.
    sign = torch.where(column < columns, 1, -1)
    held = sign * row % rows * columns + sign * column % rows
    folded = both.new_zeros(rows * columns, rows * rows).index_add_(0, held, both)
    return folded[:, column < columns].to(device)


def gain(power: Tensor, square: Tensor) -> Tensor:
    """The share of itself that a coefficient keeps."""
    return 1 - square / power.maximum(square)


def _shrunk(coefficients: Tensor, square: Tensor) -> Tensor:
    parts = planes(coefficients)
    matrix = _pooling(parts.shape[-2:], parts.dtype, parts.device)
    return _scaled(coefficients, _pooled_gain(parts, square, matrix))


@hot
def _pooled_gain(parts: Tensor, square: Tensor, matrix: Tensor) -> Tensor:
    return gain(_pooled(_power(parts), matrix), square)


def _apart(x: Tensor) -> Tensor:
    """The `planes` of x. A CPU is faster on a copy of them, and a GPU with no launch for that."""
    return planes(x).contiguous() if x.is_cpu else planes(x)


def _power(parts: Tensor) -> Tensor:
    """`abs2` from the `planes`, since hot steps take no complex tensors."""
    real, imaginary = parts
    return torch.addcmul(real * real, imaginary, imaginary)


def _scaled(coefficients: Tensor, factor: Tensor) -> Tensor:
    """A CPU multiplies like types faster. A GPU casts as it goes, which saves a launch."""
    return coefficients * (factor.to(coefficients.dtype) if factor.is_cpu else factor)
