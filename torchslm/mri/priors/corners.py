"""The corners of k-space, which a trajectory does not reach."""

import torch
from torch import Tensor

from torchslm._utils.tensors import inner, per_item, ratio
from torchslm.mri.imaging.grids import grid_radius
from torchslm.mri.priors import shrinkage
from torchslm.mri.priors.data_consistency import NormalEquations

_STEPS, _MOMENTUM = 12, 0.8
# The threshold falls between these shares of the image's root mean square.
_FIRST, _LAST = 0.15, 0.05
# The trial starts at this share of the trajectory's reach.
_TRIAL = 0.8


def with_corners(x: Tensor, data: NormalEquations) -> Tensor:
    """`x`, in units of `data.scale`, with its edges continued beyond the trajectory's reach.

    That suits sharp phantoms, and invents detail in tissue. So it is first tried on the outermost
    measured ring, and trusted as far as it predicts that.
    """
    scan, axes = data.scan, (-2, -1)
    if scan.trajectory is None or scan.ndim != 2:
        return x
    reach = per_item((scan.radius.detach() * scan.sampled).flatten(len(scan.batch)).amax(-1), 2)
    radius = torch.fft.ifftshift(grid_radius(scan.shape, x))
    beyond = torch.stack([radius > reach, radius > _TRIAL * reach])
    spectrum = torch.fft.fft2(x)
    found = ahead = torch.fft.ifft2(spectrum * ~beyond)
    for step in range(_STEPS):
        square = reach.new_full((), (_FIRST * (_LAST / _FIRST) ** (step / (_STEPS - 1))) ** 2)
        change = torch.fft.fft2(shrinkage.edges(ahead, axes, square) - ahead)
        previous, found = found, ahead + torch.fft.ifft2(change * beyond)
        ahead = torch.lerp(previous, found, 1 + _MOMENTUM)
    ring = beyond[1] & ~beyond[0]
    predicted, measured = torch.fft.fft2(found[1]) * ring, spectrum * ring
    missed = ratio(*(inner(z, z, 2) for z in (predicted - measured, measured)))
    return x + per_item((1 - missed).clamp_min(0).square(), 2) * (found[0] - x)
