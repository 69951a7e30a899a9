"""The smooth phase of an image, from the measured centre of k-space."""

import torch
from torch import Tensor

from torchslm.mri.scan import Scan
from torchslm.mri.transforms import to_image


def estimate_phase(scan: Scan) -> tuple[Tensor, Tensor]:
    """Each slice's phase as unit complex numbers, and whether its centre was wide enough for one.

    It is the phase of a low-resolution image. The window is symmetric about the zero frequency,
    since a lopsided one would add a phase of its own.
    """
    windows, known = [], []
    for kspace, mask in scan.slices():
        reach = centre_reach(mask.cpu())
        rows, columns = (_hann(n, r, kspace) for n, r in zip(scan.shape, reach, strict=True))
        windows.append(rows[:, None] * columns)
        known.append(min(reach) >= 2)
    low = to_image(scan.kspace * torch.stack(windows).reshape(scan.kspace.shape))
    usable = torch.tensor(known, device=low.device).reshape(scan.batch)
    return low.sgn().where((low != 0) & usable[..., None, None], 1), usable


def centre_reach(mask: Tensor) -> list[int]:
    """How far the measured block reaches from the zero frequency along each axis."""
    limits = [max(size // 4, 1) for size in mask.shape]
    reach = [0, 0]

    def is_measured(rows: int, columns: int) -> bool:
        row, column = (size // 2 for size in mask.shape)
        block = mask[row - rows : row + rows + 1, column - columns : column + columns + 1]
        # A stray zero in data that came with no mask should not shrink the block.
        return int((~block).sum()) <= block.numel() // 200

    for _ in range(max(limits)):
        if reach[0] < limits[0] and is_measured(reach[0] + 1, reach[1]):
            reach[0] += 1
        if reach[1] < limits[1] and is_measured(reach[0], reach[1] + 1):
            reach[1] += 1
    return reach


def _hann(size: int, reach: int, reference: Tensor) -> Tensor:
    k = torch.arange(size, dtype=reference.real.dtype, device=reference.device) - size // 2
    return (torch.pi / 2 * k / (reach + 1)).cos().square() * (k.abs() <= reach)
