"""A gradient for the samples that a mask leaves out.

The solution depends on the square of a sample's weight, so the true derivative at zero is zero, and
says nothing of what measuring it would bring. These samples get the first-order effect of putting
their data into the image instead. That needs k-space to be given there.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, ratio
from torchslm.mri.data.scan import Scan
from torchslm.operators import Coils


def is_learned(scan: Scan) -> bool:
    return scan.soft_mask is not None and scan.soft_mask.requires_grad and torch.is_grad_enabled()


def without_zeros_gradient(scan: Scan) -> Scan:
    """The same scan. A solve's own gradient for zero weights would be the noise of its draws."""
    assert scan.soft_mask is not None
    return replace(scan, soft_mask=scan.soft_mask.where(scan.soft_mask != 0, 0))


def worth_of_unmeasured(scan: Scan, whole: Tensor, image: Tensor, maps: Tensor) -> Tensor:
    """Zeros like `image`, with that gradient. `whole` is k-space before the mask was applied."""
    assert scan.soft_mask is not None
    with torch.no_grad():
        encoding = scan.detached().transform(None) @ Coils(maps.detach(), ndim=scan.ndim)
        usable = (scan.soft_mask == 0) & whole.isfinite() & (whole != 0)
        misfit = (whole - encoding(image)).where(usable, 0)
        power = abs2(maps).sum(-scan.ndim - 1)
    return ratio(encoding.adjoint((scan.soft_mask - scan.soft_mask.detach()) * misfit), power)
