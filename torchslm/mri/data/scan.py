"""Measured samples, and where they lie in k-space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchslm._tensors import Shape, flatten, like
from torchslm.operators import NUFFT, Fourier, LinearOperator


@dataclass(frozen=True)
class Scan:
    """The samples of a slice or a volume, or of a batch. Nothing outside the mask is kept."""

    kspace: Tensor
    """``(*batch, coils, *samples)``, zero outside the mask."""
    mask: Tensor
    """Boolean, ``(*batch, 1, *samples)``, with size 1 along axes that it does not vary on."""
    shape: Shape
    """The image's, which is also that of the samples if there is no trajectory."""
    trajectory: Tensor | None = None
    """``(*samples, ndim)``, in cycles per pixel."""

    @classmethod
    def of(cls, kspace: Tensor, mask: Tensor, shape: Shape, trajectory: Tensor | None) -> "Scan":
        """One slice, with its mask in the compact form that lets `Fourier` skip an axis."""
        for axis in range(1, mask.ndim):
            if torch.equal(mask.any(axis), mask.all(axis)):
                mask = mask.narrow(axis, 0, 1)
        return cls(kspace.where(mask, 0), mask, shape, trajectory)

    @classmethod
    def stack(cls, scans: Sequence["Scan"], batch: Shape) -> "Scan":
        masks = torch.stack(torch.broadcast_tensors(*(scan.mask for scan in scans)))
        kspace = stack_coils([scan.kspace for scan in scans], batch)
        return replace(scans[0], kspace=kspace, mask=masks.reshape(*batch, *masks.shape[1:]))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def samples(self) -> Shape:
        return self.shape if self.trajectory is None else tuple(self.trajectory.shape[:-1])

    @property
    def coils(self) -> int:
        return self.kspace.shape[-len(self.samples) - 1]

    @property
    def batch(self) -> Shape:
        return tuple(self.kspace.shape[: -len(self.samples) - 1])

    @property
    def taken(self) -> Tensor:
        """The mask as ``(*batch, *samples)``."""
        return self.mask.squeeze(len(self.batch)).expand(*self.batch, *self.samples)

    @property
    def radius(self) -> Tensor:
        """Each sample's distance from the zero frequency, in cycles per pixel."""
        if self.trajectory is None:
            return grid_radius(self.shape, self.kspace)
        return self.trajectory.norm(dim=-1)

    @cached_property
    def coverage(self) -> Tensor:
        """``(*batch, *shape)``: the points of the Cartesian grid that are nearest to a sample."""
        if self.trajectory is None:
            return self.taken
        cells = self.trajectory.new_zeros((), dtype=torch.long)
        for size, k in zip(self.shape, self.trajectory.unbind(-1), strict=True):
            cells = cells * size + ((k * size).round().long() + size // 2) % size
        hits = cells.new_zeros(*self.batch, math.prod(self.shape))
        hits.index_add_(-1, cells.flatten(), flatten(self.taken, len(self.samples)).long())
        return hits.unflatten(-1, self.shape) > 0

    @cached_property
    def share(self) -> Tensor:
        """The measured fraction of each slice's grid."""
        return flatten(like(self.coverage, self.kspace), self.ndim).mean(-1)

    def gaps(self) -> str:
        """What one Cartesian slice lacks to be fully sampled, or "" if nothing.

        Padding, a partial echo, rounded corners and the stray zeros of integer data are no gaps.
        """
        inside = self.taken
        for axis in range(self.ndim):
            lines = self.taken.any([other for other in range(self.ndim) if other != axis])
            first, last = lines.nonzero()[[0, -1], 0].tolist()
            missing = last + 1 - first - int(lines.sum())
            if missing:
                return f"{missing} {('planes', 'rows', 'columns')[axis - self.ndim]}"
            inside = inside.narrow(axis, first, last + 1 - first)
        inside = inside[grid_radius(tuple(inside.shape), self.kspace) < 0.45]
        missing = int((~inside).sum())
        return f"{missing} samples" if missing > 0.05 * len(inside) else ""

    def transform(self, mask: Tensor | None) -> LinearOperator:
        """From the coils' images to their samples inside `mask`."""
        shape = (self.coils, *self.shape)
        if self.trajectory is None:
            return Fourier(shape, mask, axes=range(1, len(shape)))
        return NUFFT(shape, self.trajectory, mask)

    def within(self, mask: Tensor) -> "Scan":
        """The samples that are also inside another mask."""
        mask = self.mask & mask
        return replace(self, kspace=self.kspace.where(mask, 0), mask=mask)


def grid_radius(shape: Shape, reference: Tensor) -> Tensor:
    """The distance of each point of centred k-space from the zero frequency."""
    options = {"dtype": reference.dtype.to_real(), "device": reference.device}
    radius = reference.real.new_zeros(())
    for size in shape:
        radius = radius[..., None].hypot((torch.arange(size, **options) - size // 2) / size)  # type: ignore[call-overload]
    return radius


def stack_coils(parts: Sequence[Tensor], batch: Shape) -> Tensor:
    """Stack tensors whose first axis is the coils. Those with fewer get coils that see nothing."""
    stacked = parts[0].new_zeros(len(parts), max(map(len, parts)), *parts[0].shape[1:])
    for target, part in zip(stacked, parts, strict=True):
        target[: len(part)] = part
    return stacked.reshape(*batch, *stacked.shape[1:])
