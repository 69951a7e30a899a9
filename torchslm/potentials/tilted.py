"""What expectation propagation asks of a potential: its moments under a Gaussian."""

from typing import NamedTuple

from torch import Tensor


class Cavity(NamedTuple):
    """An isotropic Gaussian on each group's `size` real components, in double precision."""

    distance: Tensor
    """The norm of its mean."""
    precision: Tensor
    size: Tensor
    fraction: float
    """The power to which the potential is raised."""


class Tilted(NamedTuple):
    """Moments of the density ∝ cavity(s) · exp(fraction · g(|s|²)).

    Vectors point along the cavity's mean, and only their lengths are given. `force` and `weight`
    describe the best straight line through the penalty's gradient. By Stein's identity that line is
    the gradient of the Gaussian factor which matches the moments. Unlike a difference of
    precisions, it stays accurate where the cavity is far narrower than the potential.
    """

    log_mean: Tensor
    """log E exp(fraction · g) under the cavity."""
    mean: Tensor
    variance: Tensor
    """Averaged over a group's components."""
    force: Tensor
    """The mean of the penalty's gradient."""
    weight: Tensor
    """The slope of the regression of that gradient on s."""
