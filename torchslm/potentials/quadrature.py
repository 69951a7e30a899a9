"""The tilted moments of any potential, by quadrature over each group's norm."""

import math
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.tensors import per_item
from torchslm.potentials.base import Potential
from torchslm.potentials.sphere import Sphere
from torchslm.potentials.tilted import Cavity, Tilted

# Mass below exp(−this) of the largest is left out.
_NEGLIGIBLE = 18
_SEARCH_CELLS = 11
_MAX_SEARCHES = 40
# The final rule is even in steps of 1/this of the window, and geometric below one step.
_STEPS = 8
# Its nodes, and the e-folds that its geometric part may span, by whether t is log-concave.
_RULES = {True: (32, 3.0), False: (128, 20.0)}


class Quadrature:
    """Integrals for one term's groups, which have `size` components and are of about `typical` x.

    A search first narrows each group's window to where its mass lies. That may be far from the
    cavity's mean, and far narrower than the cavity. A Gauss–Legendre rule then crowds its nodes
    towards zero, where a potential may have a kink or a narrow spike.

    `rest` is the squared norm of any components that are constant.
    """

    def __init__(
        self, potential: Potential, size: Tensor, typical: Tensor, rest: Tensor | None
    ) -> None:
        self.potential, self.size, self.typical, self.rest = potential, size, typical, rest

    def __call__(self, cavity: Cavity, is_log_concave: bool) -> Tilted:
        low, high, peak, pivot = self._window(cavity)
        # Sums are taken about the mode, since the mean may dwarf the spread.
        cosine = 1 - self._density(pivot, cavity)[1]
        mean, force = pivot * cosine, self._force(pivot) * cosine
        sums = low.new_zeros(5, *low.shape)
        for r, share in self._rule(low, high, *_RULES[is_log_concave]):
            log_density, bend = self._density(r, cavity)
            mass, cosine, pull = log_density.sub_(peak).exp_().mul_(share), 1 - bend, self._force(r)
            shift, extra = r * cosine - mean, pull * cosine - force
            moved, across = mass * shift, mass * r * bend * (1 + cosine)
            square, product = (moved * shift).addcmul_(across, r), moved * extra
            parts = (mass, moved, mass * extra, square, product.addcmul_(across, pull))
            for running, part in zip(sums, parts, strict=True):
                running += part.sum(0)
        shift, extra, square, product = sums[1:] / sums[0]
        half, spread = self.size / 2, square - shift * shift
        constant = math.log(2) + half * (cavity.precision / 2).log() - half.lgamma()
        return Tilted(
            log_mean=peak + sums[0].log() + constant,
            mean=mean + shift,
            variance=spread / self.size,
            force=force + extra,
            weight=(product - shift * extra) / spread,
        )

    def _squares(self, r: Tensor) -> Tensor:
        return r * r if self.rest is None else r * r + self.rest

    def _force(self, r: Tensor) -> Tensor:
        return r / self.potential._width(self._squares(r)).gamma

    def _density(self, r: Tensor, cavity: Cavity) -> tuple[Tensor, Tensor]:
        """The log density of the norm r up to a constant, and 1 − E cos θ at that norm."""
        p, value, bend = self._sphere(cavity.precision * cavity.distance * r)
        value.addcmul_((self.size - 1) / 2, p.mul_(r).mul_(r).log_())
        value.addcmul_(cavity.precision, (r - cavity.distance).square_(), value=-0.5)
        return value.add_(self.potential.g(self._squares(r)), alpha=cavity.fraction), bend

    def _window(self, cavity: Cavity) -> list[Tensor]:
        """The ends of the range of r that holds the mass, the peak log density, and its place."""
        # The potential falls with r, so it can only move the cavity's mass inwards.
        high = (cavity.distance.square() + self.size / cavity.precision).sqrt()
        high = high + math.sqrt(2 * _NEGLIGIBLE) * cavity.precision.rsqrt()
        found = [torch.zeros_like(high), high, high, high]
        active = torch.ones_like(high, dtype=torch.bool)
        places = per_item(torch.arange(_SEARCH_CELLS + 1, device=high.device).to(high), high.ndim)
        for _ in range(_MAX_SEARCHES):
            low, high = found[:2]
            cell = (high - low) / _SEARCH_CELLS
            r = (low + places * cell).maximum((self._finest * self.size.sqrt()).minimum(cell / 2))
            logs = torch.cat([self._density(part, cavity)[0] for part in _chunks(r)])
            mass = r.minimum(cell).log_().add_(logs)
            # A heavy tail may hold little of the mass, and yet much of the variance.
            moment = r.log().mul_(2).add_(mass)
            kept = (mass > mass.amax(0) - _NEGLIGIBLE) | (moment > moment.amax(0) - _NEGLIGIBLE)
            first = (places.where(kept, _SEARCH_CELLS).amin(0) - 1).clamp_min(0)
            last = (places.where(kept, 0).amax(0) + 1).clamp_max(_SEARCH_CELLS)
            is_peak = mass == mass.amax(0)
            peak, pivot = (x.where(is_peak, -torch.inf).amax(0) for x in (logs, r))
            new = (low + first * cell, low + last * cell, peak, pivot)
            found = [torch.where(active, *pair) for pair in zip(new, found, strict=True)]
            active = active & (last > first) & (last - first < _SEARCH_CELLS / 2)
            if not bool(active.any()):
                break
        return found

    def _rule(
        self, low: Tensor, high: Tensor, count: int, depth: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Nodes and weights, a few at a time, from r = low + step·log(1 + fine·(eᵗ − 1))."""
        step = (high - low) / _STEPS
        fine = ((self._finest + low) / step).clamp(math.exp(-depth), 1)
        span = (math.expm1(_STEPS) / fine).log1p()
        nodes, shares = (per_item(x.to(low.device), low.ndim) for x in _legendre(count))
        length = _chunk_length(low)
        for node, share in zip(nodes.split(length), shares.split(length), strict=True):
            grown = (node * span).exp_().sub_(1).mul_(fine)
            slope = (grown + fine).div_(grown.add_(1))
            yield grown.log_().mul_(step).add_(low), slope.mul_(share * (span * step))

    @cached_property
    def _sphere(self) -> Sphere:
        return Sphere(self.size)

    @cached_property
    def _finest(self) -> Tensor:
        """The norm at which the potential has fallen by about a quarter from its value at zero."""
        r = self.typical.sqrt()
        top, exponent = self.potential.g(self._squares(1e-30 * r)), torch.zeros_like(r)
        for jump in (16.0, 8.0, 4.0, 2.0, 1.0, 0.5):
            has_fallen = self.potential.g(self._squares(r * exponent.exp())) < top - 0.25
            exponent = exponent + jump * (1 - 2 * has_fallen)
        return r * exponent.exp()


def in_double(potential: Potential, x: Tensor) -> Potential:
    """The potential, wrapped if its own code takes nothing but the precision of `x`."""
    try:
        potential.g(x.double())
    except RuntimeError:
        return _Narrow(potential, x.dtype)
    return potential


class _Narrow(Potential):
    def __init__(self, potential: Potential, dtype: torch.dtype) -> None:
        super().__init__()
        self.potential, self.dtype = potential, dtype

    def g(self, x: Tensor) -> Tensor:
        return self.potential.g(x.to(self.dtype)).to(x.dtype)


@cache
def _legendre(count: int) -> tuple[Tensor, Tensor]:
    """The Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)


def _chunk_length(groups: Tensor) -> int:
    """How many nodes to take together, so that a CPU's temporaries stay in its cache."""
    return max(1, (2**15 if groups.device.type == "cpu" else 2**24) // max(groups.numel(), 1))


def _chunks(r: Tensor) -> tuple[Tensor, ...]:
    return r.split(_chunk_length(r[0]))
