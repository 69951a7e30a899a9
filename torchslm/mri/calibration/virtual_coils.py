"""The matrix that drops dead coils, whitens the noise and compresses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, per_item, ratio
from torchslm.mri.calibration.noise import estimate_noise, unpadded
from torchslm.mri.calibration.whitening import own_whitening, whitening
from torchslm.mri.data.groups import by_samples, in_groups, same_samples, samples_of
from torchslm.mri.data.scan import Scan

# The share of the signal's energy that compression may drop.
_LOSS = 1e-3
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class VirtualCoils:
    mixing: Tensor
    """``(virtual, coils)``: drops dead coils, whitens and compresses."""
    unmixing: Tensor
    """``(coils, virtual)``: back to the coils as they were measured."""
    noise_std: Tensor
    """Of each virtual coil. It is also the root mean square over the measured ones."""
    colour: Tensor
    """``(coils, live coils)``: turns white noise of that std into the measured coils' noise."""

    @classmethod
    def of(cls, scan: Scan, others: Sequence[Scan] = ()) -> "VirtualCoils":
        """For one slice. Without a noise scan, the noise in its own background stands in.

        Compression also keeps the signal of the slice's `others` frames.
        """
        return cls._of_alike([scan], scan.kspace.flatten(1).any(1).cpu(), others)[0]

    @classmethod
    def of_each(cls, scans: Sequence[Scan]) -> list["VirtualCoils"]:
        """`of` for each slice of one scan."""
        return _by_layout(cls._of_alike, scans)

    @classmethod
    def unmixed(cls, scans: Sequence[Scan]) -> list["VirtualCoils"]:
        """For slices whose coils stay as they are."""
        kspace, levels = scans[0].kspace, [s.noise_std for s in scans if s.noise_std is not None]
        eye = torch.eye(len(kspace), dtype=kspace.dtype, device=kspace.device)
        levels = levels or _by_layout(lambda few, _: list(estimate_noise(samples_of(few))), scans)
        return [cls(eye, eye, level, eye) for level in levels]

    @classmethod
    def _of_alike(
        cls, scans: Sequence[Scan], live: Tensor, others: Sequence[Scan] = ()
    ) -> list["VirtualCoils"]:
        """`live` flags the coils that hold anything, on the host."""
        first, scan = scans[0], samples_of(scans)
        keeping = torch.eye(scan.coils, dtype=scan.kspace.dtype, device=scan.kspace.device)
        if not live.all():
            keeping, scan = keeping[live], scan.with_kspace(scan.kspace[:, live])
        if first.noise_scan is None:
            white, noise_std = own_whitening(scan), None
        else:
            white, noise_std = whitening(first.noise_scan[live])
            white = white.expand(len(scans), -1, -1)
        scan = scan.with_kspace(mix(white, scan.kspace))
        if given := [each.noise_std for each in scans if each.noise_std is not None]:
            noise_std = torch.stack(given)
        noise_std = above_rounding(estimate_noise(scan) if noise_std is None else noise_std, scan)
        colour = unmixing = torch.linalg.inv_ex(white).inverse
        counts = [1] * len(scans)
        if scan.coils > 1:
            more = [mix(white @ keeping, x.kspace[None, :, x.sampled_on_host]) for x in others]
            samples = torch.cat([scan.kspace[:, :, first.sampled_on_host], *more], 2)
            rows, counts = _compression(samples / per_item(noise_std, 2), colour)
            counts = [first.virtual_coils or kept for kept in counts]
            white, unmixing = rows @ white, colour @ rows.mH
        each = (white @ keeping, keeping.mT @ unmixing, noise_std, keeping.mT @ colour, counts)
        return [
            cls(mixing[:kept], back[:, :kept], std, own)
            for mixing, back, std, own, kept in zip(*each, strict=True)
        ]

    def noise_of(self, other: Scan) -> Tensor:
        """The noise level of another scan with these coils, which may have had more averages."""
        white = other.with_kspace(mix(torch.linalg.pinv(self.colour), other.kspace))
        return above_rounding(estimate_noise(white), white)


def above_rounding(noise_std: Tensor, scan: Scan) -> Tensor:
    """Rounding is noise too, and no solve could resolve less."""
    kspace, peak = scan.normalised()
    rms = peak * abs2(kspace).flatten(len(scan.batch)).mean(-1).sqrt()
    return noise_std.maximum(100 * torch.finfo(rms.dtype).eps * rms)


def mix(matrix: Tensor, coils: Tensor) -> Tensor:
    """``(*batch, new, old)`` times ``(*batch, old, *shape)``."""
    axis = matrix.ndim - 1
    return (matrix @ coils.flatten(axis)).unflatten(-1, coils.shape[axis:])


def _by_layout(
    work: Callable[[list[Scan], Tensor], Sequence[_Result]], scans: Sequence[Scan]
) -> list[_Result]:
    """Hands `work` slices with the same acquired samples and live coils, and those coils' flags."""
    pairs = list(zip(scans, by_samples(_layouts, scans), strict=True))
    kinds = [(same_samples(scan), flags.numpy().tobytes()) for scan, flags in pairs]
    coils = scans[0].coils
    return in_groups(lambda few: work([scan for scan, _ in few], few[0][1][:coils]), pairs, kinds)


def _layouts(scans: Sequence[Scan]) -> list[Tensor]:
    """For each slice, on the host: flags for its live coils, and then for its acquired samples."""
    batch = samples_of(scans)
    return list(torch.cat([batch.kspace.flatten(2).any(2), unpadded(batch).flatten(1)], 1).cpu())


def _compression(samples: Tensor, colour: Tensor) -> tuple[Tensor, list[int]]:
    """For ``(slices, coils, samples)`` with noise of std 1: virtual coils, and how many to keep.

    The coils are orthonormal rows, the strongest first. Those kept lack `_LOSS` of the signal.

    A combination's strength is its share of the signal as it is here, plus that with the `colour`
    of the measured coils. A noisy coil is weak in the first sense only, and the image would be
    shaded without it.
    """
    coils, number = samples.shape[1:]
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(samples @ samples.mH / number))
    signal = (values - 2 * (1 + (coils / number) ** 0.5) ** 2).clamp_min(0)
    energies = torch.stack([signal, signal * abs2(colour @ vectors).sum(1)])
    shares = ratio(energies, energies.sum(-1, True)).mean(0)
    shares, order = shares.sort(descending=True, stable=True)
    held, whole = shares.cumsum(1), shares.sum(1, True)
    counts = 1 + (held < (1 - _LOSS) * whole).sum(1)
    vectors = vectors.take_along_dim(order[:, None], 2)
    # An eigenvector's phase is arbitrary, and the first one's becomes the image's.
    largest = vectors.gather(1, vectors.abs().argmax(1, keepdim=True))
    return (vectors * largest.sgn().conj()).mH, counts.tolist()
