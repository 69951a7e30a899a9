"""The checked arguments of a reconstruction or a design, as a sequence of slices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchslm._checks import as_shape, count, require, require_finite, require_positive
from torchslm._tensors import Shape, as_complex, as_float, as_tensor, like
from torchslm.mri.data.scan import Scan
from torchslm.operators.nufft import require_trajectory

_SMALLEST = 4
_MOST_PIXELS = 512**3
# Pixels times coils that are solved together. A CPU gains nothing once they outgrow its cache.
_BATCH_SIZES = {"cpu": 2**16, "other": 2**22}


@dataclass(frozen=True)
class Scans:
    """Tensors here are views of the user's own, with the `batch` axes first."""

    kspace: Tensor
    mask: Tensor | None
    batch: Shape
    shape: Shape
    trajectory: Tensor | None
    maps: Tensor | None
    noise_std: Tensor | None
    noise_scan: Tensor | None
    virtual_coils: int | None

    @classmethod
    def of(
        cls,
        kspace: Any,
        mask: Any = None,
        *,
        maps: Any = None,
        noise_std: Any = None,
        noise_scan: Any = None,
        virtual_coils: int | None = None,
        volume: bool = False,
        trajectory: Any = None,
        shape: Sequence[int] | None = None,
    ) -> "Scans":
        kspace = as_complex(as_float(kspace)).detach()
        if trajectory is None:
            samples = shape = grid_shape(kspace, volume, shape)
        else:
            trajectory = like(as_float(trajectory), kspace).detach()
            samples, shape = (
                tuple(trajectory.shape[:-1]),
                trajectory_shape(kspace, trajectory, shape),
            )
        if math.prod(shape) > _MOST_PIXELS:
            raise ValueError(
                f"an image of shape {shape} is over the limit of {_MOST_PIXELS:,} pixels"
            )
        if kspace.ndim == len(samples):
            kspace = kspace[None]
        batch, coils = tuple(kspace.shape[: -len(samples) - 1]), kspace.shape[-len(samples) - 1]
        return cls(
            kspace,
            None if mask is None else checked_mask(mask, kspace, len(samples)),
            batch,
            shape,
            trajectory,
            None if maps is None else _as_maps(maps, kspace, (*batch, coils, *shape), len(shape)),
            None if noise_std is None else _as_noise_std(noise_std, kspace, batch),
            None if noise_scan is None else as_noise_scan(noise_scan, kspace, coils),
            None if virtual_coils is None else count(virtual_coils, "virtual_coils"),
        )

    def __len__(self) -> int:
        return math.prod(self.batch)

    @property
    def coils(self) -> int:
        return self.kspace.shape[len(self.batch)]

    def __getitem__(self, index: int) -> Scan:
        at = tuple(map(int, np.unravel_index(index, self.batch)))
        kspace = self.kspace[at]
        present = (kspace != 0).any(0, keepdim=True)
        mask = present if self.mask is None else self.mask[at].expand_as(present)
        require(
            kspace.isfinite() | ~mask, "k-space contains NaN or infinite values inside the mask"
        )
        if self.trajectory is None:
            mask = mask & acquired(kspace, mask, len(self.shape))
        maps, noise_std = (None if x is None else x[at] for x in (self.maps, self.noise_std))
        shared = {n: getattr(self, n) for n in ("trajectory", "noise_scan", "virtual_coils")}
        return Scan.of(kspace, mask, self.shape, maps=maps, noise_std=noise_std, **shared)

    def occupied(self) -> list[int]:
        """The slices that hold any signal. This checks every slice, before any is solved."""
        found = [index for index in range(len(self)) if bool(self[index].mask.any())]
        if not found:
            raise ValueError("every measured sample is zero")
        return found

    def batches(self, indices: Sequence[int]) -> Iterator[Sequence[int]]:
        """`indices`, as many at a time as are solved together."""
        budget = _BATCH_SIZES.get(self.kspace.device.type, _BATCH_SIZES["other"])
        size = max(1, budget // (self.coils * math.prod(self.shape)))
        # Each slice of a trajectory has its own correction for delays.
        size = size if self.trajectory is None else 1
        return (indices[start : start + size] for start in range(0, len(indices), size))

    def within(self, mask: Tensor) -> "Scans":
        """The same data under another mask, which has only the axes of the samples."""
        return replace(self, mask=mask.expand(*self.batch, 1, *mask.shape))


def acquired(kspace: Tensor, mask: Tensor, ndim: int) -> Tensor:
    """Leaves out padding, and what a partial echo lacks: whole lines or planes of zeros.

    The result broadcasts against the mask, in a shape that keeps a mask of lines fast.
    """
    selected = mask.expand_as(kspace).narrow(-ndim - 1, 0, 1)
    present, kept = (kspace != 0).any(-ndim - 1, keepdim=True) & selected, mask.new_ones(())
    for axis in range(-ndim, 0):
        others = [other for other in range(-ndim, 0) if other != axis]
        empty = selected.any(others, keepdim=True) & ~present.any(others, keepdim=True)
        kept = kept & ~empty if bool(empty.any()) else kept
    return kept


def grid_shape(kspace: Tensor, volume: bool, shape: Sequence[int] | None) -> Shape:
    if shape is not None:
        raise ValueError("shape is for data with a trajectory; Cartesian k-space has its own")
    ndim, axes = (3, "D, H, W") if volume else (2, "H, W")
    if kspace.ndim < ndim or min(kspace.shape[-ndim:]) < _SMALLEST or kspace.numel() == 0:
        pairs = kspace.ndim > 2 and kspace.shape[-1] == 2
        raise ValueError(
            f"k-space must be ({axes}) or (..., coils, {axes}), at least {_SMALLEST} samples each "
            f"way; got shape {tuple(kspace.shape)}"
            + "; torch.view_as_complex joins real and imaginary parts"
            * pairs
        )
    return tuple(kspace.shape[-ndim:])


def trajectory_shape(kspace: Tensor, trajectory: Tensor, shape: Sequence[int] | None) -> Shape:
    require_trajectory(trajectory, 3)
    samples, ndim = trajectory.shape[:-1], trajectory.shape[-1]
    if shape is None or len(as_shape(shape)) != ndim or ndim < 2 or min(shape) < _SMALLEST:
        raise ValueError(
            f"a trajectory needs 2 or 3 components, and the image's shape with a size of at least "
            f"{_SMALLEST} for each; got {ndim} components and shape={shape}"
        )
    if kspace.shape[-len(samples) :] != samples or kspace.numel() == 0:
        raise ValueError(
            f"k-space of shape {tuple(kspace.shape)} does not end in the trajectory's "
            f"{tuple(samples)} samples"
        )
    return as_shape(shape)


def checked_mask(mask: Any, kspace: Tensor, ndim: int) -> Tensor:
    mask = as_tensor(mask).to(kspace.device)
    while mask.ndim > kspace.ndim and len(mask) == 1:
        mask = mask[0]
    sizes = zip(reversed(mask.shape), reversed(kspace.shape), strict=False)
    if not 0 < mask.ndim <= kspace.ndim or any(size not in (1, full) for size, full in sizes):
        height, width = kspace.shape[-2:]
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not fit k-space of shape "
            f"{tuple(kspace.shape)}; use ({width},) for columns, ({height}, 1) for rows, "
            f"or ({height}, {width})"
        )
    require((mask == 0) | (mask == 1), "a mask must hold only 0 and 1, or False and True")
    mask = (mask != 0).reshape(*(1,) * (kspace.ndim - mask.ndim), *mask.shape)
    shared = mask.narrow(-ndim - 1, 0, 1)
    require(
        mask == shared,
        "the mask differs between coils; a mask for each slice has shape (slices, 1, H, W)",
    )
    require(shared.flatten(-ndim).any(-1), "the mask is empty: it selects no sample of a slice")
    return shared.expand(*kspace.shape[: -ndim - 1], *shared.shape[-ndim - 1 :])


def _as_maps(maps: Any, kspace: Tensor, full: Shape, ndim: int) -> Tensor:
    maps = as_complex(like(as_float(maps), kspace)).detach()
    maps = maps[None] if maps.ndim == ndim else maps
    while maps.ndim > len(full) and len(maps) == 1:
        maps = maps[0]
    sizes = zip(reversed(maps.shape), reversed(full), strict=False)
    fits = maps.ndim <= len(full) and all(size in (1, wanted) for size, wanted in sizes)
    if not fits or maps.shape[-ndim - 1 :] != full[-ndim - 1 :]:
        raise ValueError(f"maps of shape {tuple(maps.shape)} do not fit the coils' images, {full}")
    require_finite(maps, "a coil map")
    require(maps.flatten(-ndim - 1).any(-1), "the maps of a slice are all zero")
    return maps.expand(full)


def _as_noise_std(noise_std: Any, kspace: Tensor, batch: Shape) -> Tensor:
    noise = like(as_tensor(noise_std), kspace).detach()
    require_positive(noise, "noise_std")
    if noise.numel() == 1:
        return noise.reshape(()).expand(batch)
    if noise.shape != batch:
        raise ValueError(f"noise_std must be a number or have shape {batch}, one for a slice")
    return noise


def as_noise_scan(noise_scan: Any, kspace: Tensor, coils: int) -> Tensor:
    noise = as_complex(like(as_float(noise_scan), kspace)).detach()
    noise = noise[None] if noise.ndim == 1 else noise
    if noise.ndim < 2 or len(noise) != coils or noise[0].numel() <= coils:
        raise ValueError(
            f"a noise scan is ({coils} coils, samples), with more samples than coils; "
            f"got shape {tuple(noise.shape)}"
        )
    require_finite(noise, "the noise scan")
    require(noise.any(), "the noise scan is all zero")
    return noise.flatten(1)
