"""The fully sampled centre of k-space, which gives the phase and the coil maps."""

import itertools

import torch
from torch import Tensor

from torchslm._utils.caching import cached_tensor
from torchslm._utils.tensors import Shape
from torchslm.linalg.cg import conjugate_gradients
from torchslm.mri.data.scan import Scan
from torchslm.mri.imaging.grids import grid_radius
from torchslm.operators import NUFFT, Fourier

# Reaches, in samples of the grid, of the centre that is fitted to a trajectory.
_LEAST_FITTED, _MOST_FITTED = 8, {2: 24, 3: 10}
_RIDGE = 1e-3


def central_block(scan: Scan) -> Tensor:
    """One slice's k-space as ``(coils, *odd sizes)``, symmetric about the zero frequency."""
    if scan.trajectory is not None:
        return _fitted_block(scan, scan.trajectory)
    return scan.kspace[box(scan.shape, _measured_reach(scan.sampled_on_host))]


def calibration_block(scan: Scan, side: int) -> Tensor:
    """The widest measured block round the zero frequency, of at most `side` samples each way.

    Coil maps need no symmetry, so this reaches further than `central_block` if the echo lies near
    an edge of the measured centre.
    """
    mask = scan.sampled_on_host
    edges = [[size // 2, size // 2 + 1] for size in mask.shape]
    for _ in range(side):
        for axis, end in itertools.product(range(mask.ndim), (0, 1)):
            wider = [list(ends) for ends in edges]
            wider[axis][end] += 1 if end else -1
            start, stop = wider[axis]
            block = mask[tuple(slice(*ends) for ends in wider)]
            fits = start >= 0 and stop <= mask.shape[axis] and stop - start <= side
            if fits and _is_whole(block):
                edges = wider
    return scan.kspace[(slice(None), *(slice(*ends) for ends in edges))]


def low_resolution(block: Tensor, shape: Shape) -> Tensor:
    """The coils' images from a central block, under a Hann window."""
    reach = [(size - 1) // 2 for size in block.shape[1:]]
    block = block[box(tuple(block.shape[1:]), reach)]
    window, *others = (_hann(r, block.dtype.to_real(), block.device) for r in reach)
    for other in others:
        window = window[..., None] * other
    kspace = block.new_zeros(len(block), *shape)
    kspace[box(shape, reach)] = block * window
    return Fourier(shape).adjoint(kspace)


@cached_tensor
def _hann(reach: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(-reach, reach + 1, dtype=dtype, device=device)
    return (torch.pi / 2 * k / (reach + 1)).cos().square()


def box(shape: Shape, reach: list[int]) -> tuple:
    """The index of the samples within `reach` of the centre."""
    return (..., *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(shape, reach, strict=True)))


def _measured_reach(mask: Tensor) -> list[int]:
    limits, reach = [max(size // 4, 1) for size in mask.shape], [0] * mask.ndim
    for _ in range(max(limits)):
        for axis, limit in enumerate(limits):
            wider = [r + (other == axis) for other, r in enumerate(reach)]
            if wider[axis] <= limit and _is_whole(mask[box(mask.shape, wider)]):
                reach = wider
    return reach


def _is_whole(block: Tensor) -> bool:
    """A stray zero in data that came with no mask should not shrink a block."""
    return int((~block).sum()) <= block.numel() // 200


def _fitted_block(scan: Scan, trajectory: Tensor) -> Tensor:
    """Least squares on a small grid, out to where the samples grow too sparse."""
    distance = grid_radius(scan.shape, trajectory) * max(scan.shape)
    reach = _LEAST_FITTED
    while (
        reach < _MOST_FITTED[scan.ndim]
        and scan.grid_mask[distance <= reach + 1].float().mean() > 0.8
    ):
        reach += 1
    # A margin keeps the grid's wrap-round away from the block.
    small = tuple(min(2 * reach + 8, size) for size in scan.shape)
    points = trajectory * trajectory.new_tensor(scan.shape) / trajectory.new_tensor(small)
    inside = scan.sampled & (points.abs().amax(-1) <= 0.5)
    if not bool(inside.any()):
        return scan.kspace.new_zeros(scan.coils, *(1,) * scan.ndim)
    transform, scale = NUFFT(small, points[inside]), scan.kspace.abs().max()
    images = conjugate_gradients(
        lambda x: transform.normal(x) + _RIDGE * x,
        transform.adjoint(scan.kspace[:, inside] / scale),
        scan.ndim,
        precondition=lambda r: r,
        rtol=1e-4,
        max_iter=100,
    ).value
    return scale * Fourier(small)(images)[box(small, [min(reach, (n - 1) // 2) for n in small])]
