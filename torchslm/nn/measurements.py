"""A layer's k-space, mask and maps, checked, and with their graphs kept."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslm._checks import batch_over, require, require_finite
from torchslm._tensors import Shape, as_complex, as_float, like, ratio
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.espirit import espirit
from torchslm.mri.calibration.noise import estimate_noise
from torchslm.mri.calibration.preparation import FEWEST_FOR_PHASE
from torchslm.mri.data.scan import Scan
from torchslm.operators import Coils, Fourier, LinearOperator


@dataclass(frozen=True)
class Measurements:
    kspace: Tensor
    """``(*batch, coils, H, W)``, complex, and zero where the mask is."""
    mask: Tensor
    """Real weights that broadcast against `kspace`."""
    in_pairs: bool
    """Whether the user's tensors have real and imaginary parts on a last axis, as fastMRI's do."""

    @classmethod
    def of(cls, kspace: Any, mask: Any) -> "Measurements":
        kspace = as_float(kspace)
        in_pairs = kspace.shape[-1:] == (2,) and not kspace.is_complex()
        kspace = joined(kspace, in_pairs)
        kspace = kspace[None] if kspace.ndim == 2 else kspace
        if kspace.ndim < 3 or min(kspace.shape[-2:]) < 4 or kspace.numel() == 0:
            raise ValueError(
                "k-space must be complex (..., coils, H, W) or real (..., coils, H, W, 2), "
                f"at least 4 samples each way; got shape {tuple(kspace.shape)}"
            )
        if mask is None:
            present = (kspace != 0).any(-3, keepdim=True)
            mask = like(present | ~present.any((-2, -1), keepdim=True), kspace)
        else:
            mask = like(_mask(mask, kspace, in_pairs), kspace)
        kspace = kspace.where(mask != 0, 0)
        require_finite(kspace, "k-space inside the mask")
        mask = mask * _acquired(kspace, mask)
        return cls(kspace, mask, in_pairs)

    @property
    def shape(self) -> Shape:
        return tuple(self.kspace.shape[-2:])

    @property
    def batch(self) -> Shape:
        return tuple(self.kspace.shape[:-3])

    @property
    def y(self) -> Tensor:
        """A soft mask weighs the samples, so it multiplies the data as it does the transform."""
        return self.kspace * self.mask

    def encoding(self, maps: Tensor) -> LinearOperator:
        return Fourier(self.kspace.shape[-3:], self.mask, axes=(1, 2)) @ Coils(maps)

    def image(self, given: Any, name: str) -> Tensor:
        """A user's image, in either layout, as complex ``(*batch, H, W)``."""
        image = joined(like(as_float(given), self.kspace), self.in_pairs)
        if image.shape not in ((*self.batch, *self.shape), (*self.batch, 1, *self.shape)):
            raise ValueError(
                f"{name} has shape {tuple(image.shape)}, not {(*self.batch, *self.shape)}"
            )
        require_finite(image, name)
        return image.reshape(*self.batch, *self.shape)

    def output(self, image: Tensor) -> Tensor:
        return torch.view_as_real(image) if self.in_pairs else image

    @property
    def occupied(self) -> Tensor:
        """Whether each item has any signal."""
        return self.kspace.flatten(-3).ne(0).any(-1)

    def maps(self, given: Any) -> Tensor:
        """The user's maps; or, as constants, those that ESPIRiT finds."""
        if given is None:
            return torch.stack([_maps(s) for s in self._scans(self.kspace.detach())]).view_as(
                self.kspace
            )
        maps = joined(like(as_float(given), self.kspace), self.in_pairs)
        if maps.shape[-3:] != self.kspace.shape[-3:] or batch_over(maps, self.kspace.shape, "maps"):
            raise ValueError(
                f"maps of shape {tuple(maps.shape)} do not fit k-space, {tuple(self.kspace.shape)}"
            )
        return maps.expand_as(self.kspace)

    def noise_std(self) -> Tensor:
        """Each item's estimated noise level, as a constant."""
        scans, one = self._scans(self.kspace.detach()), self.mask.new_ones(())
        levels = [estimate_noise(scan) if bool(scan.kspace.any()) else one for scan in scans]
        return torch.stack(levels).reshape(self.batch)

    def phase(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Each item's smooth phase, and whether its centre was wide enough to give one."""
        blocks = [central_block(scan) for scan in self._scans(self.kspace)]
        low = torch.stack([low_resolution(block, self.shape) for block in blocks])
        low = (maps.conj() * low.reshape(self.kspace.shape)).sum(-3)
        known = [min(block.shape[1:]) >= FEWEST_FOR_PHASE for block in blocks]
        has_phase = low.real.new_tensor(known).reshape(self.batch)
        # Where the object is absent the phase means nothing, and its gradient would be huge.
        bias = 1e-3 * low.abs().mean((-2, -1), keepdim=True)
        low = (low + bias).where((bias > 0) & (has_phase[..., None, None] > 0), 1)
        return ratio(low, low.abs()), has_phase

    def _scans(self, kspace: Tensor) -> list[Scan]:
        """The samples with over half of the largest weight. Faint ones must not leak the answer."""
        weights = self.mask.abs().expand(*self.batch, 1, *self.shape).reshape(-1, 1, *self.shape)
        taken = weights > weights.amax((-2, -1), keepdim=True) / 2
        slices = kspace.reshape(len(taken), -1, *self.shape)
        return [Scan.of(k, mask, self.shape, None) for k, mask in zip(slices, taken, strict=True)]


def _maps(scan: Scan) -> Tensor:
    if scan.coils == 1 or not bool(scan.kspace.any()):
        return torch.ones_like(scan.kspace)
    return espirit(central_block(scan), scan.shape, estimate_noise(scan))


def _acquired(kspace: Tensor, mask: Tensor) -> Tensor:
    """Leaves out whole lines of zeros, such as padding, in a shape that keeps line masks fast."""
    present = (kspace != 0).any(-3, keepdim=True)
    selected, kept = (mask != 0).expand_as(present), present.new_ones(())
    for axis in (-2, -1):
        empty = selected.any(axis, keepdim=True) & ~present.any(axis, keepdim=True)
        empty = empty & present.any((-2, -1), keepdim=True)
        kept = kept & ~empty if bool(empty.any()) else kept
    return kept


def joined(x: Tensor, in_pairs: bool) -> Tensor:
    if in_pairs and x.shape[-1:] == (2,) and not x.is_complex():
        return torch.view_as_complex(x.contiguous())
    return as_complex(x)


def _mask(given: Any, kspace: Tensor, in_pairs: bool) -> Tensor:
    mask = as_float(given)
    if in_pairs and mask.ndim > 2 and mask.shape[-1] == 1:
        mask = mask[..., 0]
    if mask.is_complex() or batch_over(mask, tuple(kspace.shape), "a mask"):
        raise ValueError(f"a mask must be real, and broadcast to {tuple(kspace.shape)}")
    if mask.ndim > 2 and mask.shape[-3] > 1:
        raise ValueError("coils share their mask; one for each item has shape (batch, 1, H, W)")
    require_finite(mask, "the mask")
    require(mask.expand(kspace.shape).flatten(-3).ne(0).any(-1), "the mask of an item is empty")
    return mask
