"""The power of the samples that are not measured yet, from those that are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, like, ratio
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.rings import Rings, interpolated

# A line's log power, less that of its rings, is a Gaussian process over log frequency. These are
# the variances of its smooth parts (for each side, and for both), of its slope, and of each line.
_VARIANCE, _SLOPE_VARIANCE, _OWN_VARIANCE = 0.3, 0.1, 0.05
# Where the noise seems to be all of the power, this share is still taken to be signal.
_LEAST_SIGNAL = 0.15


@dataclass(frozen=True)
class Spectrum:
    """Powers of one sample, summed over the coils, in units of the scan's noise variance."""

    total: Tensor
    noise: Tensor
    """No more than the faintest ring's power: from a few lines, the noise is overestimated."""
    surplus: Tensor | float = 1.0
    """`total` is a median, and the mean is this much more. So a design explores what is unknown."""

    @property
    def signal(self) -> Tensor:
        return (self.total - self.noise).maximum(_LEAST_SIGNAL * self.total)


def sample_powers(scan: CalibratedScan) -> Tensor:
    return abs2(scan.kspace / scan.noise_std).sum(0)


def of_rings(scan: CalibratedScan, rings: Rings, weights: Tensor | float = 1.0) -> Spectrum:
    """For each of the `rings` of one slice's samples, whose means are taken with `weights`."""
    counts = rings.sums(like(scan.sampled, scan.noise_std) * weights)
    powers = ratio(rings.sums(sample_powers(scan) * weights), counts).clamp_min(1e-12)
    total = interpolated(powers.log(), counts > 0.5).exp()
    return Spectrum(total, total.min().clamp_max(2 * scan.coils))


def of_lines(scan: CalibratedScan, axis: int) -> Spectrum:
    """For each line along `axis` of one slice.

    The readouts cross every ring, which gives a round spectrum. Outer lines count most in it, since
    edges across the readout put a ridge on the central ones. The measured lines then show how the
    scan departs from round.
    """
    rings, readout, taken = Rings(scan.radius), -3 - axis, scan.sampled
    width = scan.shape[axis]
    k = like(torch.arange(width, device=taken.device) - width // 2, scan.noise_std)
    by_ring = of_rings(scan, rings, (1 + k.abs().unsqueeze(readout)) ** 3)
    rounded, measured = rings.spread(by_ring.total.log()).exp(), like(taken.any(readout), k)
    excess = ratio(sample_powers(scan).sum(readout), (rounded * taken).sum(readout))

    far = (k.abs() / 4).log1p()
    own_side, both_sides = ((-(x[:, None] - x).abs()).exp() for x in (far * k.sign(), far))
    kernel = _VARIANCE * (own_side + both_sides) + _SLOPE_VARIANCE * far[:, None] * far
    system = kernel * measured * measured[:, None] + torch.diag(torch.full_like(k, _OWN_VARIANCE))
    known = kernel * measured[:, None]
    gains = torch.cholesky_solve(known, torch.linalg.cholesky_ex(system).L)
    median = rounded.mean(readout) * (excess.clamp_min(1e-6).log() @ gains).exp()
    variance = kernel.diagonal() - (gains * known).sum(0)
    return Spectrum(median, by_ring.noise, (variance / 2).exp())
