"""Convergence diagnostics for Markov chains."""

import torch
from torch import Tensor

_CHUNK = 4096


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Effective sample size and split R-hat of real draws ``(steps, chains, components)``.

    Each chain is cut in two, so that drift shows as disagreement. Autocorrelations are summed in
    pairs up to the first pair that is not positive, which is Geyer's rule.
    """
    half = len(draws) // 2
    sizes, ratios = [], []
    for chunk in draws.split(_CHUNK, -1):
        x = torch.cat([chunk[:half], chunk[-half:]], dim=1)
        means = x.mean(0)
        x = x - means
        within = x.square().sum(0).mean(0) / (half - 1)
        pooled = within * (half - 1) / half + means.var(0)
        spectrum = torch.fft.rfft(x / pooled.sqrt(), 2 * half, dim=0)
        power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
        covariance = torch.fft.irfft(power, 2 * half, dim=0)[: half // 2 * 2] / (half - 1)
        pairs = (1 - within / pooled + covariance).unflatten(0, (-1, 2)).sum(1)
        time = 2 * (pairs * (pairs > 0).cumprod(0)).sum(0) - 1
        sizes.append(half * x.shape[1] / time.clamp_min(0.5))
        ratios.append((pooled / within).sqrt())
    return torch.cat(sizes), torch.cat(ratios)
