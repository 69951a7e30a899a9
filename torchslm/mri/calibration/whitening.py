"""Matrices that make the coils' noise white, and keep its mean level."""

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, like, per_item
from torchslm.mri.calibration.noise import excess_noise, noise_samples
from torchslm.mri.data.scan import Scan


def whitening(
    noise: Tensor, margin: float = 1, count: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The matrix for ``(*batch, coils, samples)`` of noise alone, and that noise's std.

    The coils' levels and their correlations are each shrunk towards white by `margin` times their
    sampling error, which matters for the few hundred samples of a short noise scan. Beyond each
    item's `count`, if given, the samples are zeros that pad it.
    """
    coils = noise.shape[-2]
    number = noise.shape[-1] if count is None else like(count, noise)[..., None]
    scale = noise.abs().amax((-2, -1))
    levels = abs2(noise / per_item(scale, 2)).sum(-1) / (2 * number)
    std = scale * levels.mean(-1).sqrt()
    levels = (levels / levels.mean(-1, keepdim=True)).clamp_min(1e-6)
    unit = noise / (std[..., None] * (2 * number * levels).sqrt())[..., None]
    values, vectors = torch.linalg.eigh(unit @ unit.mH)
    values = _shrunk(values, margin * coils * (coils - 1) / number)
    levels = _shrunk(levels, margin * (coils - 1) / number)
    return vectors * values.rsqrt()[..., None, :] @ vectors.mH * levels.rsqrt()[..., None, :], std


def own_whitening(scan: Scan) -> Tensor:
    """For a batch of slices with no noise scan: from the readout that has most empty rows.

    With no empty rows, only coils that are plainly noisy are scaled down.
    """
    (slices,), kspace = scan.batch, scan.kspace
    white = torch.eye(scan.coils, dtype=kspace.dtype, device=kspace.device).repeat(slices, 1, 1)
    if scan.coils == 1:
        return white
    most = [0] * slices
    for samples, count in noise_samples(scan):
        counts = count.tolist()
        better = [index for index in range(slices) if counts[index] > most[index]]
        most = list(map(max, most, counts))
        if better:
            white[better] = whitening(samples[better], 2, count[better])[0]
    others = [index for index in range(slices) if not most[index]]
    if others and scan.coils > 2:
        excess = excess_noise(scan)[others]
        white[others] *= (excess.square().mean(1, keepdim=True).sqrt() / excess)[:, None]
    return white


def _shrunk(values: Tensor, chance: Tensor | float) -> Tensor:
    """Values of mean 1, pulled towards it by the share of their spread that `chance` explains."""
    spread = (values - 1).square().sum(-1, keepdim=True).clamp_min(1e-12)
    return values.lerp(torch.ones_like(values), (chance / spread).clamp(1e-3, 1))
