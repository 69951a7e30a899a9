"""Between images and centred k-space."""

from typing import Any

from torch import Tensor

from torchslm._tensors import as_float
from torchslm.operators import Fourier


def to_kspace(image: Any, *, volume: bool = False) -> Tensor:
    """``fftshift(fftn(ifftshift(image), norm="ortho"))`` over the last two axes, or three."""
    image = as_float(image)
    return Fourier(image.shape[-3 if volume else -2 :])(image)


def to_image(kspace: Any, *, volume: bool = False) -> Tensor:
    """The inverse of `to_kspace`."""
    kspace = as_float(kspace)
    return Fourier(kspace.shape[-3 if volume else -2 :]).adjoint(kspace)
