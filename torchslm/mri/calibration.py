"""From the model's variance to error bars that hold, without a ground truth."""

import torch
from torch import Tensor

from torchslm._tensors import abs2, per_item, ratio, total
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.mri.metrics import foreground
from torchslm.mri.scan import Scan
from torchslm.mri.scan_model import ScanModel
from torchslm.operators import Convolution, Differences
from torchslm.solvers import Posterior
from torchslm.variances import Sampling
from torchslm.variances.sampling import Draws

# Fitted to the coverage of 20 of the accuracy benchmark's 30 cases, the same for all of them. The
# held-out samples lie further out than most of the missing energy, the more so the fewer there are.
_SIZE, _SHARE_POWER, _DETAIL_POWER = 0.76, -0.3, 0.625
# The model's own forecast counts as much as this many held-out lines.
_PRIOR_LINES = 4
_FEWEST_TO_SPLIT = 8


def calibrated_std(fit: ScanModel, mode: Tensor, posterior: Posterior) -> tuple[Tensor, bool]:
    """The standard deviation of the image's magnitude, and whether its solves converged.

    The model's variance is corrected in size by how well it predicts held-out samples, and in place
    by the image's local detail. It never falls below the noise that the measured samples carry.
    """
    variance = _smooth(_magnitude_variance(posterior), 1.0)
    noise = per_item(fit.scan.share * fit.noise_std.square(), 2).minimum(variance)
    if bool(fit.scan.mask.all()):
        return variance.sqrt(), True
    size, converged = _held_out_ratio(fit, posterior)
    factor = per_item(_SIZE * fit.scan.share**_SHARE_POWER * size, 2) * _detail(fit, mode)
    variance = variance * factor ** (1 - ratio(noise, variance))
    # Users add the noise of a full scan. The measured share of it is in both the image and that
    # scan, so it cancels in their difference where the sum would count it twice.
    return (variance - 2 * noise).maximum(noise).sqrt(), converged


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


def _held_out_ratio(fit: ScanModel, posterior: Posterior) -> tuple[Tensor, bool]:
    """The squared error of predicting samples that were left out, over the model's forecast."""
    scan = fit.scan
    held = _held_out(scan)
    kept, predictor = scan.mask & ~held, fit.encoding(held)
    mode = fit.mode(kept)
    noise = fit.noise_std.square()
    actual = total(abs2(scan.kspace * held - predictor(mode.mean)), 2)
    actual = actual - 2 * noise * total(held.expand_as(scan.kspace), 2)

    precision = posterior._covariance.precision
    model = fit.model([site.term for site in precision.problem.sites], kept)
    without = Precision(Problem(model, scan.kspace), precision.weights)
    covariance = Sampling(4, tol=0.03)._fit(without, None)
    forecast = total(covariance.variance(predictor), 2)
    # The limits keep an estimate that is mostly noise from doing much harm.
    size = torch.where(forecast > 0, actual / forecast, 1).clamp(0.1, 10)
    lines = total(held, 2).to(size.dtype)
    size = size ** (lines / (lines + _PRIOR_LINES))
    return size, mode.converged and bool(covariance.converged.all())


def _held_out(scan: Scan) -> Tensor:
    """Samples like the missing ones: the outermost eighth, and a third of the outer half."""
    sizes, device = scan.mask.shape[-2:], scan.mask.device
    rows, columns = ((torch.arange(n, device=device) - n // 2) / n for n in sizes)
    radius = rows[:, None].hypot(columns).flatten()
    masks = scan.mask.reshape(-1, len(radius))
    order = radius.argsort(descending=True, stable=True)
    rank = torch.empty_like(masks, dtype=torch.long)
    rank[:, order] = masks[:, order].cumsum(-1) - 1
    count = masks.sum(-1, keepdim=True)
    held = (rank < count // 8) | ((rank < count // 2) & (rank % 3 == 0))
    return (masks & held & (count >= _FEWEST_TO_SPLIT)).reshape(scan.mask.shape)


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
