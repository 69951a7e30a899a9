"""The stack that a file's counters span, and its place in the patient."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from torchslm.io import geometry
from torchslm.io.axes import named
from torchslm.io.raw.records import COUNTERS, Encoding, Readout


class Counted:
    """Images that are numbered along `COUNTERS`, with their slices in order of position."""

    def __init__(
        self,
        counters: Sequence[tuple[int, ...]],
        planes: dict[int, geometry.Plane | None],
        voxel: Sequence[float],
        centre: Sequence[int],
        is_volume: bool,
    ) -> None:
        """`planes` has, for each slice's number, where the voxel with the indices `centre` lies."""
        values = [sorted(set(along)) for along in zip(*counters, strict=True)]
        order, self.affine = geometry.stacked([planes[n] for n in values[-1]], voxel, centre)
        if is_volume and len(order) > 1:
            # An affine has one step for the third axis, so it cannot also lead from slab to slab.
            self.affine = geometry.unoriented(voxel)
        values[-1] = [values[-1][index] for index in order]
        self.slices = {number: index for index, number in enumerate(values[-1])}
        self._ranks = [{value: rank for rank, value in enumerate(along)} for along in values]
        self.shape = tuple(map(len, values))
        self.size = math.prod(self.shape)
        missing = self.size - len(set(counters))
        if missing:
            message = f"{missing} of {self.size} images were not acquired, and are left as zeros"
            warnings.warn(message, stacklevel=2)

    @classmethod
    def of(
        cls,
        encoding: Encoding,
        readouts: Sequence[Readout],
        voxel: Sequence[float],
        centre: Sequence[int],
        is_volume: bool,
    ) -> "Counted":
        """Each slice lies where its first readout says. Only transformed axes take the sign."""
        signs = np.array([[encoding.sign], [encoding.sign], [encoding.sign if is_volume else 1]])
        planes = {
            number: geometry.Plane.of(r.position, signs * np.array(r.directions)[[1, 0, 2]])
            for number, r in {r.counters[-1]: r for r in reversed(readouts)}.items()
        }
        return cls([r.counters for r in readouts], planes, voxel, centre, is_volume)

    def place(self, counters: tuple[int, ...]) -> int:
        place = 0
        for ranks, value in zip(self._ranks, counters, strict=True):
            place = place * len(ranks) + ranks[value]
        return place

    def named(self, images: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
        """Images with `axes`, in the order of `place`, as a reader's array and its axes."""
        return named(images.reshape(*self.shape, *images.shape[1:]), COUNTERS, axes)
