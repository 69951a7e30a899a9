"""log cosh, which the Bernoulli and sech² potentials share, without overflow or cancellation."""

import math

import torch
from torch import Tensor

from torchslm.potentials.bounds import Width
from torchslm.potentials.polya_gamma import polya_gamma

# Below this v², four terms of a series are exact to double precision.
_SERIES = 1e-4


def log_cosh(v: Tensor) -> Tensor:
    """For v ≥ 0."""
    small = (2 * (v.clamp_max(1) / 2).sinh().square()).log1p()
    return torch.where(v < 1, small, v + (-2 * v).exp().log1p() - math.log(2))


def log_cosh_of_root(square: Tensor) -> Tensor:
    """log cosh √square, with the right derivatives at zero."""
    q = square.clamp_max(_SERIES)
    series = q * (1 / 2 - q * (1 / 12 - q * (1 / 45 - q * 17 / 2520)))
    return torch.where(square < _SERIES, series, log_cosh(square.clamp_min(_SERIES).sqrt()))


def cosh_width(x: Tensor, rate: Tensor, power: float) -> Width:
    """The bound on cosh(v)^(−power), where v = rate·√x."""
    v = (rate * x.sqrt()).clamp_min(torch.finfo(x.dtype).eps)
    gamma = v / v.tanh() / (power * rate.square())
    q = v.square()
    # The closed form cancels for small v, the more so in single precision.
    series = 1 / 3 - q * (7 / 45 - q * (62 / 945 - q * 127 / 4725))
    closed = (1 - 2 * v / (2 * v).sinh()) / (2 * q)
    is_small = q < torch.finfo(x.dtype).eps ** 0.2
    return Width(gamma, rate.square() * torch.where(is_small, series, closed), x)


def cosh_typical(rate: Tensor, power: int) -> Tensor:
    """The x at which x = γ(x)/2, where v·tanh v = 1/(2·power)."""
    return ({1: 0.7717, 2: 0.5218}[power] / rate).square()


def cosh_gamma(x: Tensor, rate: Tensor, power: int, generator: torch.Generator) -> Tensor:
    """Draw the width of cosh(rate·√x)^(−power), as a scale mixture of Gaussians."""
    return 1 / (4 * rate.square() * polya_gamma(power, 2 * rate * x.sqrt(), generator))
