"""From the model's variance to error bars that hold, without a ground truth."""

import torch
from torch import Tensor

from torchslm._tensors import abs2, like, per_item, ratio, total
from torchslm.model.groups import Grouping
from torchslm.mri.metrics import foreground
from torchslm.mri.scan_model import ScanModel
from torchslm.operators import Convolution, Differences
from torchslm.solvers import Posterior
from torchslm.variances.sampling import Draws

# Fitted once, to the coverage on eight scans under four kinds of mask; see docs/benchmarks.md.
_SIZE, _SPECTRUM_POWER, _SHARE_POWER, _DETAIL_POWER = 0.235, 1.2, -0.9, 0.625


def calibrated_std(fit: ScanModel, mode: Tensor, posterior: Posterior) -> Tensor:
    """The standard deviation of the image's magnitude.

    The model's variance is corrected in size by the scan's own power spectrum, and in place by the
    image's local detail. It never falls below the noise that the measured samples carry.
    """
    variance = _smooth(_magnitude_variance(posterior), 1.0)
    noise = per_item(fit.scan.share * fit.noise_std.square(), 2).minimum(variance)
    if bool(fit.scan.mask.all()):
        return variance.sqrt()
    # The more was measured, the more of the missing power the prior recovers.
    size = _SIZE * _missing_power(fit, posterior) ** _SPECTRUM_POWER * fit.scan.share**_SHARE_POWER
    factor = per_item(size, 2) * _detail(fit, mode)
    variance = variance * factor ** (1 - ratio(noise, variance))
    # Users add the noise of a full scan. The measured share of it is in both the image and that
    # scan, so it cancels in their difference where the sum would count it twice.
    return (variance - 2 * noise).maximum(noise).sqrt()


def _magnitude_variance(posterior: Posterior) -> Tensor:
    """The spread of |u| over the posterior's own draws and their mirror images."""
    covariance = posterior._covariance
    assert isinstance(covariance, Draws)
    mean, size = posterior.mean, posterior.mean.abs()
    first, second = torch.zeros_like(size), torch.zeros_like(size)
    for draws in covariance.chunks:
        for u in (mean + draws, mean - draws):
            deviation = abs2(u).sqrt_().sub_(size)
            first += deviation.sum(0) / (2 * covariance.rank)
            second += deviation.square_().sum(0) / (2 * covariance.rank)
    return (second - first.square()).clamp_min(0)


def _missing_power(fit: ScanModel, posterior: Posterior) -> Tensor:
    """The signal power outside the mask, over the variance that the model gives those samples.

    A missing sample is taken to have the mean power of the measured ones at its distance from the
    centre. Lines cross all distances, so this sees the frequencies where the missing power lies.
    Holding out lines does not: under a mask of uniform density they are nearly all far out.
    """
    scan = fit.scan
    rows, columns = ((torch.arange(n, device=scan.mask.device) - n // 2) / n for n in scan.shape)
    # Three rings to the octave.
    ring = (3 * (1 + 64 * rows[:, None].hypot(columns)).log2()).long()
    rings = Grouping(ring, scan.shape)
    measured = like(scan.mask.expand_as(scan.kspace), scan.kspace)
    count, missing = rings.sum(measured), rings.sum(1 - measured)
    power = ratio(rings.sum(abs2(scan.kspace)), count) - 2 * fit.noise_std[..., None].square()
    forecast = rings.sum(posterior.predict(fit.encoding(None)).variance * (1 - measured))
    actual = torch.where(count > 0, missing * power.clamp_min(0), forecast)
    # The limits keep a spectrum that is far from round from doing much harm.
    return ratio(actual.sum(-1), forecast.sum(-1)).clamp(0.1, 10)


def _detail(fit: ScanModel, mode: Tensor) -> Tensor:
    """The local size of the image's gradient above the noise, with mean 1 in the foreground.

    A Laplace prior's variance hardly grows near edges, though that is where errors gather.
    """
    energy = _smooth(abs2(Differences(fit.scan.shape)(mode)).sum(-3), 3.0)
    # Measured noise alone gives about twice its variance in each part, along the full axis.
    noise = per_item(4 * fit.scan.share * fit.noise_std.square(), 2)
    size = (energy - noise).maximum(noise / 4)
    size = (size / noise) ** _DETAIL_POWER
    inside = foreground(mode)
    mean = per_item(ratio(total(size * inside, 2), total(inside, 2)), 2)
    return torch.where(mean > 0, size / mean, 1)


def _smooth(x: Tensor, width: float) -> Tensor:
    """A Gaussian mean over the pixels within `width` or so."""
    offsets = torch.arange(-int(3 * width), int(3 * width) + 1, dtype=x.dtype, device=x.device)
    bell = (-((offsets / width).square()) / 2).exp()
    blur = Convolution(x.shape[-2:], bell[:, None] * bell, boundary="zero")
    return blur(x).clamp_min(0) / blur(x.new_ones(x.shape[-2:]))
