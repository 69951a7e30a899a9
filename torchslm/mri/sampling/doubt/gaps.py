"""The posterior under a choice of spokes or interleaves, at a sample of the points of k-space.

Each measured readout explains a share of a point's variance, which falls with their distance as the
squared correlation of the model says. Readouts are taken to explain independent shares.
"""

from copy import copy

import numpy as np
import scipy
import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, abs2, like, ratio, seeded
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.grids import grid_radius
from torchslm.mri.imaging.rings import Rings
from torchslm.mri.sampling.doubt.base import Doubt, local_variance
from torchslm.mri.sampling.doubt.spectrum import Spectrum, of_rings, sample_powers

_POINTS = 4096
_COILS = 4
# The radius of the centre, which all readouts cross. Distances are in steps of the grid.
_CENTRE = 4
# Correlations are cut off here: what many far readouts explain is not independent.
_FARTHEST = 4
_MOST_EXPLAINED = 0.99
# A readout's power speaks for points within about this angle of it, in radians.
_SECTOR = 0.15


class Distances:
    """From random points of the grid, densest at its centre, to each readout of a pool."""

    def __init__(self, pool: Tensor, shape: Shape) -> None:
        radius = grid_radius(shape, torch.zeros((), device="cpu")).flatten()
        density = (radius + _CENTRE / max(shape)) ** (1 - len(shape))
        draws = torch.rand(_POINTS, generator=seeded(0), device="cpu").double()
        draws = (torch.arange(_POINTS, device="cpu") + draws) / _POINTS
        shares = density.double().cumsum(0)
        chosen = torch.searchsorted(shares, draws * shares[-1])
        cells = np.stack(np.unravel_index(chosen.numpy(), shape), 1) - np.array(shape) // 2
        readouts = pool.numpy(force=True).swapaxes(0, 1) * shape
        found = np.stack([scipy.spatial.KDTree(readout).query(cells)[0] for readout in readouts], 1)
        self.to_readouts = like(torch.from_numpy(found), pool)
        self.radius = like(radius[chosen], pool)
        self.weights = like(1 / density[chosen] / (1 / density[chosen]).sum(), pool)


class Gaps(Doubt):
    """For one slice on a pool of ``(samples, readouts)``, with its fitted `image`."""

    def __init__(self, scan: CalibratedScan, image: Tensor, distances: Distances) -> None:
        measured = scan.sampled.any(0)
        spectrum = _spectrum(scan, distances, measured)
        power = abs2(image / scan.noise_std).mean()
        self._explained = _explained(scan, image / scan.noise_std, distances.to_readouts)
        left = ((1 - self._explained) ** measured).prod(1)
        self._left = distances.weights * spectrum.signal * left / (2 * power + spectrum.noise)

    def scores(self) -> Tensor:
        return self._left @ self._explained

    def after(self, candidate: int) -> "Gaps":
        new = copy(self)
        new._left = self._left * (1 - self._explained[:, candidate])
        return new

    def error(self) -> Tensor:
        return self._left.sum()


def _spectrum(scan: CalibratedScan, distances: Distances, measured: Tensor) -> Spectrum:
    """At each point, its ring's power times the excess of the measured readouts beside it."""
    rings = Rings(scan.radius)
    by_ring = of_rings(scan, rings)
    outer = scan.sampled & (scan.radius * max(scan.shape) > _CENTRE)
    excess = sample_powers(scan) / rings.spread(by_ring.total.log()).exp()
    excess = ratio((excess * outer).sum(0), like(outer, excess).sum(0))
    nearness = measured * (distances.to_readouts + 0.5) ** -2
    own = (_SECTOR * distances.radius * max(scan.shape) + 0.5) ** -2
    factor = (nearness @ excess + own) / (nearness.sum(1) + own)
    level = Rings(distances.radius).spread(by_ring.total.log()).exp()
    return Spectrum(level * factor, by_ring.noise)


def _explained(scan: CalibratedScan, image: Tensor, distances: Tensor) -> Tensor:
    """The squared correlation with a readout: the spectrum of the variances times coil maps."""
    axes, reach = range(scan.ndim), min(_FARTHEST, min(scan.shape) // 2)
    detail = torch.stack([image - image.roll(1, axis) for axis in axes]).norm(dim=0)
    maps = scan.maps[:_COILS]
    products = ((local_variance(detail, scan.maps) * maps)[:, None] * maps.conj()).flatten(0, 1)
    table = image.real.new_zeros(reach + 1)
    for axis in axes:
        power = abs2(torch.fft.fft(products.movedim(axis + 1, -1))[..., :reach])
        table[:reach] += power.flatten(0, -2).sum(0)
    table = _MOST_EXPLAINED * (table / table[0]).cummin(0).values
    below = distances.floor().clamp_max(reach - 1)
    return table[below.long()].lerp(table[below.long() + 1], (distances - below).clamp_max(1))
