"""Gaussian bounds on a potential, and the decoupled bounds on log|A| that go with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchslm._utils.roots import positive_root


class Width(NamedTuple):
    """The Gaussian bound exp(−x/(2γ) − h(γ)/2) that is best for a squared norm x."""

    gamma: Tensor
    slope: Tensor
    """d log γ / dx. A group's Hessian is (I − 2·slope·s sᵀ)/γ."""
    touch: Tensor
    """The x at which the bound touches the potential, so that h(γ) = −touch/γ − 2g(touch)."""


@dataclass(frozen=True)
class DeterminantBound:
    """log|A| ≤ Σ z₁/γ + z₂γ − z₃ log γ + const, tangent at the widths `at`.

    Type A has z₁ alone, and z₂ is None. Type B has z₁ = 0.
    """

    z1: Tensor
    z2: Tensor | None
    z3: Tensor
    at: Width

    @classmethod
    def fit(cls, kind: str, z: Tensor, at: Width, size: Tensor) -> "DeterminantBound":
        """`z` holds the summed variances of groups that have `size` real components."""
        zero = z.new_zeros(())
        if kind == "A":
            return cls(z, None, zero, at)
        return cls(zero, (size - z / at.gamma).clamp_min(0) / at.gamma, size, at)


def quadratic_width(x: Tensor, z2: Tensor, z3: Tensor) -> tuple[Tensor, Tensor]:
    """The γ that minimises x/γ + z₂γ − z₃ log γ, and d log γ / dx."""
    root = (z3.square() + 4 * z2 * x).sqrt()
    gamma = (z3 + root) / (2 * z2)
    return gamma, 1 / (gamma * root)


def implicit_width(
    width: Callable[[Tensor], Width], x: Tensor, z2: Tensor, z3: Tensor, start: Width
) -> Width:
    """Minimise x/γ + z₂γ − z₃ log γ + h(γ) where h has no closed form.

    The paper nests a search for the touching point t inside one for γ. Since γ = γ(t) and
    h′(γ) = t/γ², one search does: t + z₂γ(t)² − z₃γ(t) = x. If that has no root, γ lies below γ(0),
    where h is constant.
    """

    def equation(t: Tensor) -> tuple[Tensor, Tensor]:
        gamma, slope, _ = width(t)
        return t + (z2 * gamma - z3) * gamma - x, 1 + (2 * z2 * gamma - z3) * (gamma * slope)

    eps = torch.finfo(x.dtype).eps
    floor = (eps**2 * start.gamma).expand_as(x)
    inside = equation(floor)[0] < 0
    guess = torch.where(inside, start.touch.maximum(1e-3 * start.gamma), floor)
    t = positive_root(equation, guess, inside, eps**0.6)
    gamma, slope, _ = width(t)
    flat_gamma, flat_slope = quadratic_width(x, z2, z3)
    return Width(
        torch.where(inside, gamma, flat_gamma),
        torch.where(inside, slope / equation(t)[1], flat_slope),
        t,
    )
