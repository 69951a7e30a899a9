"""The noise level, from the measured samples."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchslm._tensors import abs2
from torchslm.mri.scan import Scan
from torchslm.mri.transforms import to_image
from torchslm.operators import Fourier

# Noise-free data is treated as having this much, relative to its root mean square.
_FLOOR = 1e-3
_QUIET_SHARE = 0.06


def estimate_noise(scan: Scan) -> Tensor:
    """Each slice's noise per real component.

    Each estimate picks the quietest places in the image by one part of the samples, and measures
    them by another, so that the picking does not bias it.
    """
    levels = []
    for kspace, mask in scan.slices():
        peak = kspace.abs().max()
        if not bool(peak > 0):
            raise ValueError("every measured sample of a slice is zero, so it shows no noise level")
        kspace = kspace / peak
        mask = mask & _acquired(kspace)
        power = _noise_power(kspace, mask)
        levels.append(peak * (power / 2).maximum(_FLOOR**2 * abs2(kspace).mean()).sqrt())
    return torch.stack(levels).reshape(scan.batch)


def _noise_power(kspace: Tensor, mask: Tensor) -> Tensor:
    """The power in an empty background if there is one, and otherwise the lowest upper limit."""
    limit = _from_outer_samples(kspace, mask)
    for found in (_from_quiet_rows(kspace, mask), _from_quiet_rows(kspace.mT, mask.mT)):
        if found is not None:
            power, is_background = found
            if is_background:
                return power
            limit = limit.minimum(power)
    return limit


def _acquired(kspace: Tensor) -> Tensor:
    """Leaves out rows and columns of padding, even if a Fourier transform left rounding there."""
    power = abs2(kspace)
    rounding = (10 * torch.finfo(torch.float32).eps) ** 2 * power.mean()
    return (power.amax(0) > rounding) & (power.amax(1, keepdim=True) > rounding)


def _from_quiet_rows(kspace: Tensor, mask: Tensor) -> tuple[Tensor, bool] | None:
    """For a mask of columns: the power in the image's quietest rows, and whether they are empty.

    Undersampling columns moves nothing between rows. Empty rows serve at any signal-to-noise
    ratio, and under a filter they give the level averaged over the samples.
    """
    rows, columns = mask.any(1), mask.any(0)
    if int(columns.sum()) < 8 or not torch.equal(mask, rows[:, None] & columns):
        return None
    lines = columns.nonzero()[:, 0]
    lines = lines[(lines - len(columns) // 2).abs().argsort(stable=True)]
    power = abs2(Fourier(kspace.shape, axes=(0,)).adjoint(kspace))[:, lines]
    power = power * len(rows) / rows.sum()
    inner, outer = power.tensor_split(2, dim=1)
    # The median keeps the few central lines from outweighing the rest.
    level = inner.median(1).values
    quiet = level <= 2 * level.kthvalue(max(int(_QUIET_SHARE * len(rows)), 1) // 2 + 1).values
    near, far = inner[quiet].median(), outer[quiet].median()
    if bool(near <= 1.5 * far):
        return power[quiet].median() / math.log(2), True
    # The power falls outwards. Under a filter it starts flat, where tissue falls at once.
    first, second = (part.median() for part in inner[quiet].tensor_split(2, dim=1))
    if bool(first > 1.15 * second):
        return far / math.log(2), False
    # The limit is for a ghost or an offset on the few central lines.
    return power[quiet].mean(0).clamp_max(3 * near).mean(), True


def _from_outer_samples(kspace: Tensor, mask: Tensor) -> Tensor:
    """The power of the highest frequencies, where the image has least of them.

    Detail that is everywhere in the image counts as noise here, so this errs on the high side.
    """
    rows, columns = (torch.linspace(-1, 1, n, device=mask.device) for n in mask.shape)
    radius = rows[:, None].hypot(columns)
    radii = radius[mask].sort().values
    maps = []
    for low, high in ((0.3, 0.6), (0.6, 1.0)):
        low_edge, high_edge = (radii[int(share * (len(radii) - 1))] for share in (low, high))
        place = (radius - low_edge) / (high_edge - low_edge).clamp_min(1e-6)
        # A tapered ring keeps bright edges from ringing into quiet places.
        window = mask * (place >= 0) * (place <= 1) * ((torch.pi * place).sin() + 0.05)
        local = abs2(to_image(window * kspace)) / window.square().mean()
        cells = [max(n // 16, 1) for n in mask.shape]
        maps.append(adaptive_avg_pool2d(local[None], (cells[0], cells[1])).flatten())
    quiet = maps[0].topk(max(int(2 * _QUIET_SHARE * len(maps[0])), 1), largest=False).indices
    return maps[1][quiet].mean()
