"""Coil maps by ESPIRiT (Uecker et al., 2014), with one set of maps."""

import math

import torch
from torch import Tensor

from torchslm._tensors import Shape, ratio
from torchslm.mri.calibration.centre import cropped, low_resolution

# The calibration block's reach and the kernel's width, for two and for three axes.
_REACH, _KERNEL = {2: 14, 3: 10}, {2: 6, 3: 4}
_FEWEST = 5
_THRESHOLD = 0.008
_POWER_STEPS = 4
_NUMBERS_AT_ONCE = 2**20


def espirit(block: Tensor, shape: Shape, noise_std: Tensor) -> Tensor:
    """Maps of unit norm at every pixel, from a central block of k-space, ``(coils, *sizes)``.

    Their phase is relative to the first coil, which should be the strongest virtual one.
    """
    if min(block.shape[1:]) < _FEWEST:
        raise ValueError(
            f"coil maps need a fully sampled centre of at least {_FEWEST} samples each way, and "
            f"this one has {tuple(block.shape[1:])}; widen it, pass maps, or check that the "
            "axes are (coils, H, W)"
        )
    scale = block.abs().max()
    block = cropped(block, _REACH[len(shape)]) / scale
    correlation = _kernel_correlation(block, noise_std / scale)
    maps = _leading_vectors(correlation, low_resolution(block, shape))
    return maps * maps[0].sgn().conj().where(maps[0] != 0, 1)


def _kernel_correlation(block: Tensor, noise_std: Tensor) -> Tensor:
    """The projection on the patches' subspace, summed by offset: ``(*offsets, coils, coils)``."""
    coils, ndim = len(block), block.ndim - 1
    kernel = [min(_KERNEL[ndim], (size + 1) // 2) for size in block.shape[1:]]
    for axis, width in enumerate(kernel):
        block = block.unfold(1 + axis, width, 1)
    patches = block.movedim(0, ndim).reshape(-1, coils * math.prod(kernel)).T
    vectors, values, _ = torch.linalg.svd(patches, full_matrices=False)
    # Noise alone gives singular values up to this edge.
    edge = 2**0.5 * noise_std * sum(size**0.5 for size in patches.shape)
    rank = max(int((values > edge.maximum(_THRESHOLD * values[0])).sum()), 1)
    axes, sizes = tuple(range(-ndim, 0)), [2 * width - 1 for width in kernel]
    spectra = torch.fft.fftn(vectors[:, :rank].T.reshape(rank, coils, *kernel), sizes, axes)
    products = torch.einsum("ra...,rb...->ab...", spectra, spectra.conj())
    correlation = torch.fft.fftshift(torch.fft.ifftn(products, dim=axes), axes)
    return correlation.movedim((0, 1), (-2, -1)) / math.prod(kernel)


def _leading_vectors(correlation: Tensor, start: Tensor) -> Tensor:
    """Power iteration on each pixel's matrix. Only a few rows of matrices exist at a time."""
    coils, *shape = start.shape
    first, *others = (
        _waves(size, offsets, start)
        for size, offsets in zip(shape, correlation.shape, strict=False)
    )
    rows = max(1, _NUMBERS_AT_ONCE // (coils**2 * math.prod(shape[1:])))
    parts = []
    for waves, v in zip(first.split(rows), start.movedim(0, -1).split(rows), strict=True):
        matrices = correlation
        for axis, factors in enumerate([waves, *others]):
            matrices = torch.tensordot(factors, matrices, ([1], [axis])).movedim(0, axis)
        matrices = matrices.contiguous()
        for _ in range(_POWER_STEPS):
            v = (matrices @ v[..., None])[..., 0]
            v = ratio(v, torch.view_as_real(v).square().sum((-2, -1)).sqrt()[..., None])
        parts.append(v)
    return torch.cat(parts).movedim(-1, 0).contiguous()


def _waves(size: int, offsets: int, reference: Tensor) -> Tensor:
    """exp(2πi·x·k/size) for every pixel x and offset k."""
    x, k = (torch.arange(n, device=reference.device) - n // 2 for n in (size, offsets))
    return (2j * torch.pi / size * torch.outer(x, k).to(reference.real.dtype)).exp()
