"""Coil maps by ESPIRiT (Uecker et al., 2014)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, abs2
from torchslm.mri.calibration.centre import calibration_block, low_resolution
from torchslm.mri.calibration.eigenvectors import leading_pairs, leading_vectors, surveyed
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.scan import Scan

# The calibration block's side and the kernel's, for two and for three axes.
_SIDE, _KERNEL = {2: 48, 3: 21}, {2: 6, 3: 4}
_FEWEST = 5
# Singular values below this share of the largest are dropped. A fitted block is less exact.
_THRESHOLD, _FITTED_THRESHOLD = 0.004, 0.02
# Two places share a pixel where the second eigenvalue is above this.
_FOLDED = 0.9
# A second set is kept if it holds this share of the centre's energy, beyond the noise.
_WORTH_A_SET = 1e-3
_SURVEY = 32


def coil_maps(
    scans: Sequence[Scan], centres: Sequence[Tensor], noise_std: Tensor, sets: int
) -> Tensor:
    """`espirit` for scans of one slice, each with its `central_block` among the `centres`."""
    shape = scans[0].shape
    if scans[0].trajectory is None:
        first, *others = (calibration_block(scan, _SIDE[len(shape)]) for scan in scans)
        return espirit(first, shape, noise_std, sets, others=others)
    return espirit(centres[0], shape, noise_std, threshold=_FITTED_THRESHOLD, others=centres[1:])


def espirit(
    block: Tensor,
    shape: Shape,
    noise_std: Tensor,
    sets: int = 1,
    threshold: float = _THRESHOLD,
    others: Sequence[Tensor] = (),
) -> Tensor:
    """``(sets, coils, *shape)``, from a central block of k-space, ``(coils, *sizes)``.

    The first set has unit norm at every pixel. With ``sets=2``, a second follows if the object
    folds over; it is zero elsewhere. Phases are relative to the first coil, which should be the
    strongest virtual one. Blocks of `others` contrasts add to what is known of the coils.
    """
    if min(block.shape[1:]) < _FEWEST:
        raise ValueError(
            f"coil maps need a fully sampled centre of at least {_FEWEST} samples each way, and "
            f"this one has {tuple(block.shape[1:])}; widen it, pass maps or a reference, or check "
            "that the axes are (coils, H, W)"
        )
    scale = block.abs().max()
    block = block / scale
    blocks = [block, *(other / scale for other in others)]
    correlation = _kernel_correlation(blocks, noise_std / scale, threshold)
    if sets > 1 and len(block) > 2 and (survey := _folded(correlation, block)) is not None:
        maps, second_value = leading_pairs(correlation, survey, shape)
        maps[1] *= second_value > _FOLDED
    else:
        maps = leading_vectors(correlation, low_resolution(block, shape))[None]
    return maps * unit(maps[:, :1]).conj()


def _folded(correlation: Tensor, block: Tensor) -> Tensor | None:
    """The `surveyed` eigenvectors on a coarse grid, if they show that the object folds over."""
    shape = tuple(max(size, _SURVEY // (block.ndim - 2)) for size in block.shape[1:])
    vectors, second_value = surveyed(correlation, shape)
    low = low_resolution(block, shape)
    held = abs2((vectors[1].conj() * low).sum(0)) * (second_value > _FOLDED)
    return vectors if bool(held.sum() > _WORTH_A_SET * abs2(low).sum()) else None


def _kernel_correlation(blocks: Sequence[Tensor], noise_std: Tensor, threshold: float) -> Tensor:
    """The projection on the patches' subspace, summed by offset: ``(*offsets, coils, coils)``."""
    coils, ndim = len(blocks[0]), blocks[0].ndim - 1
    sides = [min(block.shape[1 + axis] for block in blocks) for axis in range(ndim)]
    kernel = [min(_KERNEL[ndim], (side + 1) // 2) for side in sides]
    for axis, width in enumerate(kernel):
        blocks = [block.unfold(1 + axis, width, 1) for block in blocks]
    patches = torch.cat([x.movedim(0, ndim).reshape(-1, coils, math.prod(kernel)) for x in blocks])
    # A sample that is zero in all coils is a hole, as a spike leaves.
    whole = patches.ne(0).any(1).all(1)
    patches = (patches[whole] if 2 * int(whole.sum()) > len(whole) else patches).flatten(1).T
    vectors, values, _ = torch.linalg.svd(patches, full_matrices=False)
    # Noise alone gives singular values up to this edge.
    edge = 2**0.5 * noise_std * sum(size**0.5 for size in patches.shape)
    rank = max(int((values > edge.maximum(threshold * values[0])).sum()), 1)
    axes, sizes = tuple(range(-ndim, 0)), [2 * width - 1 for width in kernel]
    spectra = torch.fft.fftn(vectors[:, :rank].T.reshape(rank, coils, *kernel), sizes, axes)
    products = torch.einsum("ra...,rb...->ab...", spectra, spectra.conj())
    correlation = torch.fft.fftshift(torch.fft.ifftn(products, dim=axes), axes)
    return correlation.movedim((0, 1), (-2, -1)) / math.prod(kernel)
