"""Tensor helpers for a world where complex numbers are pairs of reals.

Wherever a function takes ``ndim``, the last ``ndim`` axes are one item and the rest are the batch.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
Map = Callable[[Tensor], Tensor]


def as_tensor(value: Any) -> Tensor:
    """Return a tensor as it is; copy anything else to the CPU, Python floats in full precision."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected numbers, got {type(value).__name__} of {array.dtype}")
    return torch.tensor(array.astype(array.dtype.newbyteorder("="), order="C"), device="cpu")


def as_float(value: Any) -> Tensor:
    """Like `as_tensor`, with integers and half precision widened to single precision."""
    tensor = as_tensor(value)
    if tensor.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return tensor
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def like(value: Tensor, reference: Tensor) -> Tensor:
    """Give `value` the device and precision of `reference`. It stays real or complex."""
    dtype = reference.dtype.to_real()
    return value.to(reference.device, dtype.to_complex() if value.is_complex() else dtype)


def as_complex(x: Tensor) -> Tensor:
    return x.to(x.dtype.to_complex())


def in_field(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Project onto the real or the complex numbers, whichever `dtype` is."""
    return x.to(dtype) if dtype.is_complex else x.real


def batch_of(x: Tensor, ndim: int) -> Shape:
    return tuple(x.shape[: x.ndim - ndim])


def is_constant(x: Tensor | None, axis: int) -> bool:
    """Whether `x` is absent, or broadcasts along `axis`, which counts from the end."""
    return x is None or x.ndim < -axis or x.shape[axis] == 1


def flatten(x: Tensor, ndim: int) -> Tensor:
    """Merge the axes of an item into one."""
    return x.reshape(*batch_of(x, ndim), math.prod(x.shape[x.ndim - ndim :]))


def to_pairs(x: Tensor, ndim: int) -> Tensor:
    """Each item as one real vector, real and imaginary parts in turn. A view where possible."""
    if x.is_complex():
        return flatten(torch.view_as_real(x.resolve_conj()), ndim + 1)
    return flatten(x, ndim)


def from_pairs(x: Tensor, shape: Shape, dtype: torch.dtype) -> Tensor:
    """Undo `to_pairs`."""
    if dtype.is_complex:
        return torch.view_as_complex(x.contiguous().reshape(*x.shape[:-1], *shape, 2))
    return x.reshape(*x.shape[:-1], *shape)


def planes(x: Tensor) -> Tensor:
    """A real view with a new first axis: the real and the imaginary part, or x alone."""
    return torch.view_as_real(x.resolve_conj()).movedim(-1, 0) if x.is_complex() else x[None]


def total(x: Tensor, ndim: int) -> Tensor:
    """Sum each item."""
    return flatten(x, ndim).sum(-1)


def ranked(values: Tensor, place: Tensor | int) -> Tensor:
    """The value that sorting the last axis would bring to `place`, which may differ between items.

    A CPU selects it, which is several times faster. Other devices sort: reading `place` would
    stall them, and `Tensor.median` is not deterministic on CUDA.
    """
    if values.is_cpu and (isinstance(place, int) or place.numel() == 1):
        return values.kthvalue(int(place) + 1).values
    ordered = values.sort(-1).values
    if isinstance(place, int):
        return ordered[..., place]
    return ordered.gather(-1, place[..., None])[..., 0]


def per_item(x: Tensor, ndim: int) -> Tensor:
    """Append `ndim` axes, so that one number for each item broadcasts over the item."""
    return x.reshape((*x.shape, *(1,) * ndim))


def choose(condition: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Take the items of `new` where `condition`, which has the batch's shape, holds."""
    return torch.where(per_item(condition, new.ndim - condition.ndim), new, old)


def real_product(a: Tensor, b: Tensor) -> Tensor:
    """Re(conj(a)·b) for each element, several times faster than by complex arithmetic."""
    if a.is_complex() and b.is_complex():
        return torch.addcmul(a.real * b.real, a.imag, b.imag)
    return a.real * b.real


def abs2(x: Tensor) -> Tensor:
    return real_product(x, x)


def safe_abs(x: Tensor) -> Tensor:
    """|x| for values of about 1 or more, with a gradient at zero too."""
    return (abs2(x) + 1e-10).sqrt()


def energy(x: Tensor) -> Tensor:
    """Σ|x|² over the first axis."""
    if not x.is_complex():
        return x.square().sum(0)
    squares = torch.view_as_real(x.resolve_conj()).square().sum(0)
    return squares[..., 0] + squares[..., 1]


def inner(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """Re⟨a, b⟩ for each item."""
    if a.is_complex() != b.is_complex():
        a, b = a.real, b.real
    return torch.linalg.vecdot(to_pairs(a, ndim), to_pairs(b, ndim))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero where the denominator is zero."""
    zero = denominator == 0
    # Masked on both sides, or the gradient would be NaN there.
    return (numerator / (denominator + zero)).masked_fill_(zero, 0)


def times(own: Tensor, factor: Tensor) -> Tensor:
    """The product, in the memory of `own` where no graph and no broadcasting stand in the way."""
    sizes = zip(reversed(factor.shape), reversed(own.shape), strict=False)
    fits = factor.ndim <= own.ndim and all(size in (1, full) for size, full in sizes)
    fits = fits and 0 not in own.stride() and not torch.is_grad_enabled()
    return own.mul_(factor) if fits else own * factor


def plus_times(own: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """own + a·b, in the memory of `own`, which has the result's shape, where there is no graph."""
    return torch.addcmul(own, a, b) if torch.is_grad_enabled() else own.addcmul_(a, b)


def add_all(parts: Iterable[Tensor]) -> Tensor:
    """Sum one or more tensors, without the extra pass that `sum` spends on its initial zero."""
    first, *rest = parts
    for part in rest:
        first = first + part
    return first


def seeded(seed: int) -> torch.Generator:
    """A private generator. It is on the CPU so that every device sees the same numbers."""
    return torch.Generator("cpu").manual_seed(seed)


def white_noise(shape: Shape, reference: Tensor, generator: torch.Generator) -> Tensor:
    """Gaussian noise of the type of `reference`, with unit variance in each real component."""
    size = (*shape, 2) if reference.is_complex() else shape
    noise = torch.randn(size, generator=generator, device=generator.device, dtype=torch.float32)
    return noise_like(noise, reference)


def sign_noise(shape: Shape, reference: Tensor, generator: torch.Generator) -> Tensor:
    """As `white_noise`, but ±1: the same covariance, and less spread in quadratic forms."""
    return noise_like(signs(shape, reference, generator), reference)


def signs(shape: Shape, reference: Tensor, generator: torch.Generator) -> Tensor:
    """The numbers of `sign_noise` as bytes, which `noise_like` expands."""
    size = (*shape, 2) if reference.is_complex() else shape
    bits = torch.randint(2, size, generator=generator, device=generator.device, dtype=torch.int8)
    return bits.mul_(2).sub_(1).to(reference.device)


def noise_like(noise: Tensor, reference: Tensor) -> Tensor:
    noise = like(noise, reference)
    return torch.view_as_complex(noise) if reference.is_complex() else noise
