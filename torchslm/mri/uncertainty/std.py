"""From the model's variance to error bars that hold, without a ground truth."""

import torch
from torch import Tensor

from torchslm._tensors import abs2, choose, flatten, like, per_item, ratio, total
from torchslm.mri.data.scan import grid_radius
from torchslm.mri.metrics import foreground
from torchslm.mri.scan_model import ScanModel
from torchslm.mri.smoothing import smooth
from torchslm.operators import Differences, Fourier
from torchslm.solvers import Posterior
from torchslm.variances.sampling import Draws

# Fitted once, to the coverage on eight scans under four kinds of mask; see docs/benchmarks.md.
_SIZE, _SPECTRUM_POWER, _SHARE_POWER, _DETAIL_POWER = 0.248, 1.2, -0.86, 0.625
# The same, for 16 cases with several coils.
_COIL_POWER = -2.0
_RINGS = 18


def calibrated_std(fit: ScanModel, mode: Tensor, posterior: Posterior) -> Tensor:
    """The standard deviation of the image's magnitude.

    The model's variance is corrected in size by the scan's own power spectrum, and in place by the
    image's local detail. It never falls below the noise that the measured samples carry.
    """
    ndim = fit.scan.ndim
    # Where no coil sees a pixel, its variance is the prior's, and must not spread to neighbours.
    seen = like(fit.factor != 0, mode)
    variance = smooth(seen * _magnitude_variance(posterior), 1.0, ndim)
    variance = ratio(variance, smooth(seen, 1.0, ndim))
    noise = per_item(fit.scan.share * fit.noise_std.square(), ndim).minimum(variance)
    # The more was measured, the more of the missing power the prior recovers.
    size = _SIZE * _missing_power(fit, posterior) ** _SPECTRUM_POWER * fit.scan.share**_SHARE_POWER
    size = size * _parallel_gain(fit, posterior) ** _COIL_POWER
    factor = per_item(size, ndim) * _detail(fit, mode)
    scaled = variance * factor ** (1 - ratio(noise, variance))
    # Users add the noise of a full scan. The measured share of it is in both the image and that
    # scan, so it cancels in their difference where the sum would count it twice.
    return choose(fit.scan.share < 1, (scaled - 2 * noise).maximum(noise), variance).sqrt()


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
    # A batch pads its slices to the same number of coils, and those hold no noise.
    ndim, coils = scan.ndim, flatten(scan.kspace, len(scan.samples)).any(-1).sum(-1)
    noise = (2 * coils * fit.noise_std.square())[..., None]
    cells = _ring(grid_radius(scan.shape, scan.kspace))
    measured, unseen = like(scan.taken, scan.kspace), like(~scan.coverage, scan.kspace)
    count, missing = _ring_sums(measured, _ring(scan.radius)), _ring_sums(unseen, cells)
    power = _ring_sums(abs2(scan.kspace).sum(len(scan.batch)), _ring(scan.radius))
    power = ratio(power, count) - noise
    on_grid = Fourier(fit.coils.out_shape, axes=range(-ndim, 0)) @ fit.coils
    forecast = _ring_sums(posterior._covariance.variance(on_grid).sum(-ndim - 1) * unseen, cells)
    actual = torch.where(count > 0, missing * power.clamp_min(0), forecast)
    # The limits keep a spectrum that is far from round from doing much harm.
    return ratio(actual.sum(-1), forecast.sum(-1)).clamp(0.1, 10)


def _parallel_gain(fit: ScanModel, posterior: Posterior) -> Tensor:
    """How many times more of the image the data determine than the share that they cover.

    Coils recover part of the missing power, which the posterior's variance already leaves out.
    """
    covariance = posterior._covariance
    return (covariance.determined() / covariance.space.size / fit.scan.share).clamp_min(1)


def _ring(radius: Tensor) -> Tensor:
    """Three rings to the octave."""
    return (3 * (1 + 64 * radius).log2()).long().clamp_max(_RINGS - 1)


def _ring_sums(values: Tensor, ring: Tensor) -> Tensor:
    values = flatten(values, ring.ndim)
    return values.new_zeros(*values.shape[:-1], _RINGS).index_add_(-1, ring.flatten(), values)


def _detail(fit: ScanModel, mode: Tensor) -> Tensor:
    """The local size of the image's gradient above the noise, with mean 1 in the foreground.

    A Laplace prior's variance hardly grows near edges, though that is where errors gather.
    """
    ndim = fit.scan.ndim
    energy = smooth(abs2(Differences(fit.scan.shape)(mode)).sum(-ndim - 1), 3.0, ndim)
    # Measured noise alone gives about twice its variance in each part, along the full axis.
    noise = per_item(4 * fit.scan.share * fit.noise_std.square(), ndim)
    size = (energy - noise).maximum(noise / 4)
    size = (size / noise) ** _DETAIL_POWER
    inside = foreground(mode, ndim)
    mean = per_item(ratio(total(size * inside, ndim), total(inside, ndim)), ndim)
    return torch.where(mean > 0, size / mean, 1)
