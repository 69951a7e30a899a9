"""A scan once its noise, coils and phase are known."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, per_item
from torchslm.model import SparseLinearModel, Term
from torchslm.mri.data.host import on_device, on_host
from torchslm.mri.data.joint import joint_model
from torchslm.mri.data.scan import Scan
from torchslm.operators import Coils, LinearOperator

_PER_SLICE = ("trajectory", "mixing", "unmixing", "second_maps")


@dataclass(frozen=True, kw_only=True)
class CalibratedScan(Scan):
    """A scan with kspace = F(maps · u) + white noise, whose image is factor · u.

    Its coils are whitened and compressed, and its echo is in the centre.
    """

    maps: Tensor
    """Of unit norm at each pixel that the coils see."""
    noise_std: Tensor
    factor: Tensor
    phase: Tensor
    """The smooth phase of u, or 1 where the centre is too small to give it."""
    has_phase: Tensor
    is_rss: bool = False
    """Whether the image is the root sum of squares of coil images that hold the samples."""
    rss_noise: Tensor | None = None
    """``(*batch, 2, *shape)``, in units of u's noise variance. The root sum of squares of the
    scanner's coils has the first as its variance, and the second as the power of its floor."""
    mixing: Tensor | None = None
    """For one slice: ``(coils, measured coils)``, from the scanner's coils to these."""
    unmixing: Tensor | None = None
    """For one slice with maps of our own: ``(measured coils, coils)``, back to the scanner's."""
    lacks_centre: bool = False
    """Whether other scans gave the maps, and this one has gaps even at the lowest frequencies."""
    joint: bool = False
    """Whether the batch is the frames of one slice, which priors and `model` tie together."""
    second_maps: Tensor | None = None
    """For the part of an object that folds over; zero elsewhere. `refined` merges them in."""

    @classmethod
    def stack(cls, scans: Sequence[Self], batch: Shape) -> Self:
        """Slices with one shape and trajectory, as a batch."""
        if any(scan.weights is not None for scan in scans):
            one = scans[0].noise_std.new_ones((1,) * scans[0].mask.ndim)
            scans = [replace(scan, weights=one) if scan.weights is None else scan for scan in scans]
        joined: dict[str, Any] = {"mixing": None, "unmixing": None, "second_maps": None}
        seconds = [scan.second_maps for scan in scans if scan.second_maps is not None]
        if len(seconds) == len(scans):
            joined["second_maps"] = stack_coils(seconds, batch)
        for name in (field.name for field in fields(cls) if field.name not in _PER_SLICE):
            parts = [getattr(scan, name) for scan in scans]
            if name in ("kspace", "maps"):
                joined[name] = stack_coils(parts, batch)
            elif name == "mask":
                masks = torch.stack(torch.broadcast_tensors(*map(on_host, parts)))
                joined[name] = on_device(masks.reshape(*batch, *masks.shape[1:]), parts[0].device)
            elif isinstance(parts[0], Tensor):
                values = torch.stack(torch.broadcast_tensors(*parts))
                joined[name] = values.reshape((*batch, *values.shape[1:]))
        return replace(scans[0], **joined)

    @cached_property
    def y(self) -> Tensor:
        """The data of `encoding`."""
        return self.kspace * self.sampling

    @cached_property
    def encoding(self) -> LinearOperator:
        """From u to the measured samples, each weighted by its noise."""
        return self.encoding_at(self.sampling)

    def encoding_at(self, mask: Tensor | None) -> LinearOperator:
        return self.transform(mask) @ Coils(self.maps, ndim=self.ndim)

    def model(self, terms: list[Term], noise_factor: Tensor | float = 1.0) -> SparseLinearModel:
        noise_std = per_item(self.noise_std * noise_factor, 1 + len(self.samples))
        return (joint_model if self.joint else SparseLinearModel)(self.encoding, terms, noise_std)

    def strongest(self, count: int) -> Self:
        """With only the first `count` virtual coils, which hold most of the signal."""
        if count >= self.coils:
            return self
        kspace, maps = (x.narrow(len(self.batch), 0, count) for x in (self.kspace, self.maps))
        return replace(self, kspace=kspace, maps=maps, second_maps=None)

    def phase_corrected(self, phase: Tensor) -> Self:
        """The same scan, for an unknown that has `phase` taken out of it."""
        maps = self.maps * phase.unsqueeze(-self.ndim - 1)
        return replace(self, maps=maps, factor=self.factor * phase, phase=self.phase * phase.conj())


def stack_coils(parts: Sequence[Tensor], batch: Shape) -> Tensor:
    """Stack tensors whose first axis is the coils. Those with fewer get coils that see nothing."""
    if len(parts) == 1:
        return parts[0].reshape(*batch, *parts[0].shape).contiguous()
    if len(set(map(len, parts))) == 1:
        return torch.stack(list(parts)).reshape(*batch, *parts[0].shape)
    stacked = parts[0].new_zeros(len(parts), max(map(len, parts)), *parts[0].shape[1:])
    for index, part in enumerate(parts):
        stacked[index, : len(part)] = part
    return stacked.reshape(*batch, *stacked.shape[1:])
