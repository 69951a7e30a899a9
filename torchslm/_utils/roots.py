"""Many scalar equations solved at once."""

from collections.abc import Callable

import torch
from torch import Tensor


def positive_root(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    active: Tensor,
    tol: float,
    max_steps: int = 200,
) -> Tensor:
    """For each element, a point t > 0 where `function` crosses zero from below.

    `function` returns its value and its derivative. Newton steps are taken while they stay inside
    the bracket found so far, and the search bisects or widens it otherwise. An element stops when
    its step is within `tol`, relative to t. Elements that are not `active` stay at `start`.
    """
    t, low, high = start, torch.zeros_like(start), torch.full_like(start, torch.inf)
    for _ in range(max_steps):
        if not bool(active.any()):
            break
        value, derivative = function(t)
        low, high = torch.where(value < 0, t, low), torch.where(value < 0, high, t)
        newton = t - value / derivative
        arrived = (newton - t).abs() <= tol * t
        trusted = (derivative > 0) & (newton > low) & (newton < high.minimum(100 * t))
        middle = torch.where(low > 0, low.sqrt() * high.sqrt(), high / 4)
        fallback = torch.where(high.isfinite(), middle, 4 * t)
        t = torch.where(active, torch.where(trusted | arrived, newton, fallback), t)
        active = active & ~arrived & (high - low > tol * low)
    return t
