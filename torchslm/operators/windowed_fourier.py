"""The Fourier transform of overlapping patches."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import as_axes, as_shape, count
from torchslm._utils.tensors import as_complex, times
from torchslm._utils.tracing import is_eager
from torchslm.operators.base import LinearOperator


class WindowedFourier(LinearOperator):
    """The spectra of patches of side `size` along `axes`, under sine windows that overlap by half.

    This is a tight frame for any shape: the adjoint is the inverse, and each axis doubles the
    number of coefficients. Each of `axes` becomes the patches' index, and their frequencies follow
    on new last axes, in the order of `torch.fft.fftn`. Patches wrap round, and the first starts
    `offset` elements before the input does.

    A patch with a steady phase ramp has as few large coefficients as one with none, so a prior on
    them needs no estimate of the phase.

    >>> frame = WindowedFourier((24, 20), 8)
    >>> frame.out_shape
    (6, 5, 8, 8)
    >>> torch.allclose(frame.adjoint(frame(torch.ones(24, 20))).real, torch.ones(24, 20))
    True
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        size: int = 16,
        *,
        axes: Sequence[int] | None = None,
        offset: int | Sequence[int] = 0,
    ) -> None:
        shape = as_shape(shape)
        if count(size, "size", 2) % 2:
            raise ValueError(f"size must be even, since patches overlap by half; got {size}")
        found = as_axes(axes, shape)
        offsets = tuple(offset) if isinstance(offset, Sequence) else (offset,) * len(found)
        if len(offsets) != len(found):
            raise ValueError(f"offset must be one number, or one for each of {len(found)} axes")
        grid = list(shape)
        for axis in found:
            grid[axis] = math.ceil(shape[axis] / (size // 2))
        super().__init__(shape, (*grid, *(size,) * len(found)))
        self.size, self.axes = size, found
        self.offset = tuple(count(step, "offset", 0) for step in offsets)
        self._frequencies = tuple(range(-len(found), 0))

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return torch.fft.fftn(self._patches(x), dim=self._frequencies, norm="ortho")

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self._joined(torch.fft.ifftn(y, dim=self._frequencies, norm="ortho"))

    def normal(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return as_complex(x)

    def _patches(self, x: Tensor) -> Tensor:
        """The windowed patches, before their transform."""
        hop, x = self.size // 2, self._evened(x)
        if not is_eager(x):
            return self._plain_cut(x) * self._window(x)
        for axis, offset in zip(self.axes, self.offset, strict=True):
            x = _extended(x, axis, offset, self._length(axis))
        for done, axis in enumerate(self.axes):
            x = x.unfold(axis - done, self.size, hop)
        return times(x.contiguous(), self._window(x))

    def _joined(self, patches: Tensor) -> Tensor:
        """The adjoint of `_patches`."""
        hop, ndim = self.size // 2, len(self.axes)
        window = self._window(patches)
        if not is_eager(patches):
            return self._evened(self._plain_sum(patches * window))
        sizes = list(patches.shape[:-ndim])
        for axis in self.axes:
            sizes[axis] = self._length(axis)
        x = patches.new_zeros(sizes)
        # Every other patch along each axis tiles the input without overlap.
        for parity in range(2**ndim):
            target, source = x, patches
            for done, axis in enumerate(self.axes):
                first = parity >> done & 1
                every_other: list[Any] = [..., slice(first, None, 2)]
                source = source[(*every_other, *[slice(None)] * (ndim - axis - 1))]
                tiles = source.shape[axis - ndim]
                target = target.narrow(axis - done, first * hop, tiles * self.size)
                target = target.unflatten(axis - done, (tiles, self.size)).movedim(axis - done, -1)
            target.addcmul_(source, window)
        for axis, offset in zip(self.axes, self.offset, strict=True):
            x = _folded(x, axis, offset, self.in_shape[axis])
        return self._evened(x)

    def _plain_cut(self, x: Tensor) -> Tensor:
        """Cut out the patches by indexing, since `vmap` has no rule for `unfold`'s gradient."""
        for done, axis in enumerate(self.axes):
            x = x.index_select(axis - done, self._places(done, x))
            sizes = list(x.shape)
            at = len(sizes) + axis - done
            sizes[at : at + 1] = self.out_shape[axis - len(self.axes)], self.size
            x = x.reshape(sizes).movedim(axis - done, -1)
        return x

    def _places(self, which: int, reference: Tensor) -> Tensor:
        """Where the elements of each patch in turn lie along ``axes[which]``."""
        size, device = self.in_shape[self.axes[which]], reference.device
        starts = torch.arange(0, size, self.size // 2, device=device) - self.offset[which]
        return (starts[:, None] + torch.arange(self.size, device=device)).flatten() % size

    def _plain_sum(self, x: Tensor) -> Tensor:
        """Add up overlapping patches out of place, which tracers and transforms can follow."""
        for done, axis in reversed(list(enumerate(self.axes))):
            x, places = x.movedim(-1, axis - done), self._places(done, x)
            sizes = list(x.shape)
            del sizes[axis - done]
            sizes[axis - done] = places.shape[0]
            x = _added_at(x.reshape(sizes), axis - done, places, self.in_shape[axis])
        return x

    def _length(self, axis: int) -> int:
        """How far the patches reach along an axis, before they are wrapped round."""
        return (self.out_shape[axis - len(self.axes)] + 1) * (self.size // 2)

    def _sine(self, reference: Tensor) -> Tensor:
        steps = torch.arange(self.size, dtype=reference.dtype.to_real(), device=reference.device)
        return ((steps + 0.5) * (torch.pi / self.size)).sin()

    def _window(self, reference: Tensor) -> Tensor:
        window = sine = self._sine(reference)
        for _ in self.axes[1:]:
            window = window[..., None] * sine
        return window.to(reference.dtype)

    def _evened(self, x: Tensor) -> Tensor:
        """Scales down the seam, where patches that do not divide an axis overlap by over half."""
        for axis, offset in zip(self.axes, self.offset, strict=True):
            if self.in_shape[axis] % (self.size // 2):
                x = x * self._seam(self.in_shape[axis], offset, x).reshape(-1, *(1,) * (-axis - 1))
        return x

    def _seam(self, length: int, offset: int, reference: Tensor) -> Tensor:
        hop, square = self.size // 2, self._sine(reference).square()
        middle = square.new_ones((math.ceil(length / hop) - 1) * hop)
        cover = _folded(torch.cat([square[:hop], middle, square[hop:]]), -1, offset, length)
        return cover.rsqrt().to(reference.dtype)


def _extended(x: Tensor, axis: int, offset: int, length: int) -> Tensor:
    """`length` elements of the periodic extension, from index −`offset`."""
    size, parts = x.shape[axis], []
    start = -offset % size
    while length:
        parts.append(x.narrow(axis, start, min(size - start, length)))
        start, length = 0, length - parts[-1].shape[axis]
    return torch.cat(parts, axis)


def _folded(x: Tensor, axis: int, offset: int, size: int) -> Tensor:
    """The adjoint of `_extended`."""
    if not is_eager(x):
        return _added_at(x, axis, torch.arange(x.shape[axis], device=x.device) - offset, size)
    first, *others = x.split(size, axis)
    out = first.roll(-offset, axis)
    for part in others:
        start = -offset % size
        head, tail = part.tensor_split([size - start], axis)
        out.narrow(axis, start, head.shape[axis]).add_(head)
        out.narrow(axis, 0, tail.shape[axis]).add_(tail)
    return out


def _added_at(x: Tensor, axis: int, places: Tensor, size: int) -> Tensor:
    """Sum the slices of `x` into their `places` on an axis that wraps round at `size`."""
    sizes = list(x.shape)
    sizes[axis] = size
    return x.new_zeros(sizes).index_add(axis, places % size, x)
