"""Noise whitening and coil compression. Each is a matrix that mixes the coils."""

import torch
from torch import Tensor

from torchslm._tensors import abs2

# The share of the signal's energy that compression may drop.
_LOSS = 1e-3


def whitening(noise_scan: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix that whitens the noise of ``(coils, samples)`` at its mean level, and that std.

    The covariance is shrunk towards white by its own sampling error, which matters for the few
    hundred samples of a short noise scan.
    """
    coils, samples = noise_scan.shape
    scale = noise_scan.abs().max()
    std = scale * (abs2(noise_scan / scale).mean() / 2).sqrt()
    unit = noise_scan / std
    values, vectors = torch.linalg.eigh(unit @ unit.mH / (2 * samples))
    spread = (values - 1).square().sum().clamp_min(1e-12)
    shrinkage = (coils**2 / samples / spread).clamp(1e-3, 1)
    return vectors * values.lerp(torch.ones_like(values), shrinkage).rsqrt() @ vectors.mH, std


def compression(kspace: Tensor, noise_std: Tensor, count: int | None) -> Tensor:
    """Orthonormal rows that give the strongest virtual coils of ``(coils, samples)``.

    Without a `count`, there are as many as hold all but a thousandth of the signal.
    """
    unit = kspace / noise_std
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(unit @ unit.mH / unit.shape[1]))
    if count is None:
        signal = (values - 2).clamp_min(0)
        count = 1 + int((signal.cumsum(0) < (1 - _LOSS) * signal.sum()).sum())
    vectors = vectors[:, :count]
    # An eigenvector's phase is arbitrary, and the first one's becomes the image's.
    largest = vectors.gather(0, vectors.abs().argmax(0, keepdim=True))
    return (vectors * largest.sgn().conj()).mH


def mix(matrix: Tensor, coils: Tensor) -> Tensor:
    return torch.tensordot(matrix, coils, 1)
