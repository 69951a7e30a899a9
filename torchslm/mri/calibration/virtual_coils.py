"""Noise whitening and coil compression. Each is a matrix that mixes the coils."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslm._tensors import abs2, ratio
from torchslm.mri.calibration.noise import estimate_noise, excess_noise, noise_samples
from torchslm.mri.data.scan import Scan

# The share of the signal's energy that compression may drop.
_LOSS = 1e-3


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
        live = scan.kspace.flatten(1).any(1)
        keeping = torch.eye(scan.coils, dtype=scan.kspace.dtype, device=live.device)[live]
        scan, noise_std = replace(scan, kspace=scan.kspace[live]), scan.noise_std
        white = torch.eye(scan.coils, dtype=keeping.dtype, device=live.device)
        if scan.noise_scan is not None:
            white, measured = whitening(scan.noise_scan[live])
            noise_std = measured if noise_std is None else noise_std
        elif scan.coils > 1 and (samples := noise_samples(scan)) is not None:
            white = whitening(samples, margin=2)[0]
        elif scan.coils > 2:
            excess = excess_noise(scan)
            white = white * (excess.square().mean().sqrt() / excess)
        scan = replace(scan, kspace=mix(white, scan.kspace))
        if noise_std is None:
            noise_std = estimate_noise(scan)
        noise_std = resolvable(noise_std, scan)
        colour = unmixing = torch.linalg.inv(white)
        if scan.coils > 1:
            more = [mix(white @ keeping, other.kspace[:, other.taken]) for other in others]
            samples = torch.cat([scan.kspace[:, scan.taken], *more], 1)
            rows = _compression(samples / noise_std, colour, scan.virtual_coils)
            white, unmixing = rows @ white, colour @ rows.mH
        return cls(white @ keeping, keeping.mT @ unmixing, noise_std, keeping.mT @ colour)

    @classmethod
    def unmixed(cls, scan: Scan) -> "VirtualCoils":
        eye = torch.eye(scan.coils, dtype=scan.kspace.dtype, device=scan.kspace.device)
        noise_std = estimate_noise(scan) if scan.noise_std is None else scan.noise_std
        return cls(eye, eye, noise_std, eye)

    def noise_of(self, other: Scan) -> Tensor:
        """The noise level of another scan with these coils, which may have had more averages."""
        white = other.holding(mix(torch.linalg.pinv(self.colour), other.kspace))
        return resolvable(estimate_noise(white), white)


def resolvable(noise_std: Tensor, scan: Scan) -> Tensor:
    """Rounding is noise too, and no solve could resolve less."""
    peak = scan.kspace.abs().max()
    rms = peak * abs2(scan.kspace / peak).mean().sqrt()
    return noise_std.maximum(100 * torch.finfo(rms.dtype).eps * rms)


def whitening(noise_scan: Tensor, margin: float = 1) -> tuple[Tensor, Tensor]:
    """The matrix that whitens the noise of ``(coils, samples)`` at its mean level, and that std.

    The coils' levels and their correlations are each shrunk towards white by `margin` times their
    sampling error, which matters for the few hundred samples of a short noise scan.
    """
    coils, samples = noise_scan.shape
    scale = noise_scan.abs().max()
    std = scale * (abs2(noise_scan / scale).mean() / 2).sqrt()
    levels = (abs2(noise_scan / std).mean(1) / 2).clamp_min(1e-6)
    unit = noise_scan / (std * levels.sqrt()[:, None])
    values, vectors = torch.linalg.eigh(unit @ unit.mH / (2 * samples))
    values = _shrunk(values, margin * coils * (coils - 1) / samples)
    levels = _shrunk(levels, margin * (coils - 1) / samples)
    return vectors * values.rsqrt() @ vectors.mH * levels.rsqrt(), std


def mix(matrix: Tensor, coils: Tensor) -> Tensor:
    return torch.tensordot(matrix, coils, 1)


def _shrunk(values: Tensor, chance: float) -> Tensor:
    """Values of mean 1, pulled towards it by the share of their spread that `chance` explains."""
    spread = (values - 1).square().sum().clamp_min(1e-12)
    return values.lerp(torch.ones_like(values), (chance / spread).clamp(1e-3, 1))


def _compression(samples: Tensor, colour: Tensor, count: int | None) -> Tensor:
    """Orthonormal rows that give the strongest virtual coils of samples with noise of std 1.

    A combination's strength is its share of the signal as it is here, plus that with the `colour`
    of the measured coils. A noisy coil is weak in the first sense only, and the image would be
    shaded without it. Without a `count`, a thousandth of the signal is dropped.
    """
    gram = samples @ samples.mH / samples.shape[1]
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(gram))
    signal = (values - 2 * (1 + (len(gram) / samples.shape[1]) ** 0.5) ** 2).clamp_min(0)
    energies = torch.stack([signal, signal * abs2(colour @ vectors).sum(0)])
    shares, order = (
        ratio(energies, energies.sum(1, True)).mean(0).sort(descending=True, stable=True)
    )
    if count is None:
        count = 1 + int((shares.cumsum(0) < (1 - _LOSS) * shares.sum()).sum())
    vectors = vectors[:, order[:count]]
    # An eigenvector's phase is arbitrary, and the first one's becomes the image's.
    largest = vectors.gather(0, vectors.abs().argmax(0, keepdim=True))
    return (vectors * largest.sgn().conj()).mH
