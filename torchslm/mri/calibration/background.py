"""The rows of an image that hold no object, which show the noise of a scan of lines."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslm._tensors import abs2
from torchslm.mri.data.grids import grid_radius
from torchslm.operators import Fourier

QUIET_SHARE = 0.06
# A receiver's filter lowers the noise over up to this share of the readout, at each end.
FILTERED = 0.17
_FEWEST_LINES = 8


@dataclass(frozen=True)
class Rows:
    """Lines of k-space, transformed along the readout.

    Leaving lines out moves nothing between the image's rows, so an empty row shows the noise at any
    signal-to-noise ratio and any acceleration.
    """

    samples: Tensor
    """``(coils, rows, lines)``, with the lines in order of their distance from the centre."""
    axis: int
    """The readout's, counted from the end."""

    @classmethod
    def along_readouts(cls, kspace: Tensor, mask: Tensor) -> list["Rows"]:
        """One for each axis that could be the readout: the most complete, with whole lines."""
        found, mask = [], mask.cpu()
        for axis in range(-mask.ndim, 0):
            lines, taken = kspace.movedim(axis, 1), mask.movedim(axis, 0).flatten(1)
            radius = grid_radius(
                tuple(lines.shape[2:]), kspace.new_empty(0, device="cpu")
            ).flatten()
            rows, columns = taken.any(1), taken.any(0).nonzero()[:, 0]
            # Integer data has stray zeros, which a mask made from the data leaves out.
            whole = int(rows.sum()) * len(columns)
            if len(columns) >= _FEWEST_LINES and int(taken.sum()) >= 0.97 * whole:
                lines = lines.flatten(2)[..., columns[radius[columns].argsort(stable=True)]]
                lines = Fourier(lines.shape, axes=(1,)).adjoint(lines)
                found.append((int(rows.sum()) / len(rows), cls(lines, axis)))
        fullest = max((share for share, _ in found), default=0)
        return [
            cls(rows.samples / share**0.5, rows.axis)
            for share, rows in found
            if share > fullest - 0.15
        ]

    @cached_property
    def power(self) -> Tensor:
        """``(rows, lines, coils)``."""
        return abs2(self.samples).movedim(0, -1)

    @cached_property
    def middle(self) -> Tensor:
        """The rows that no receiver's filter reaches."""
        return self._depth > FILTERED

    @cached_property
    def background(self) -> tuple[Tensor, bool]:
        """The power in the quietest rows, and whether they are empty. If not, it is an upper limit.

        Under a filter on k-space, it is the level averaged over the samples.
        """
        power = self.power[self._quiet]
        inner, outer = power.tensor_split(2, dim=1)
        near, far = median(inner.flatten()), median(outer.flatten())
        if bool(near <= 1.5 * far):
            return median(power.flatten()) / math.log(2), True
        # The power falls outwards. Under a filter it starts flat, where tissue falls at once.
        first, second = (median(part.flatten()) for part in inner.tensor_split(2, dim=1))
        if bool(first > 1.15 * second):
            return far / math.log(2), False
        # The limit is for a ghost or an offset on the few central lines.
        return power.mean((0, 2)).clamp_max(3 * near).mean(), True

    @property
    def is_empty(self) -> bool:
        """Whether the quietest rows hold noise alone, and more of it than rounding leaves."""
        power, is_background = self.background
        return is_background and bool(power > 1e-10 * self.power.mean())

    def is_filtered(self) -> bool:
        """Whether the noise rises from the ends of the readout inwards.

        The outer lines show that. Tissue would make them rise too, but its power falls from line to
        line. Faint tissue may show in the inner half, if it does not in the outer one.
        """
        inner, outer = (median(part.flatten(1)) for part in self.power.tensor_split(2, dim=1))
        third, fourth = (part.mean((1, 2)) for part in self.power.tensor_split(4, dim=1)[2:])
        steps = []
        for half in torch.arange(len(inner), device="cpu").tensor_split(2):
            depth = self._depth[half]
            end, further = half[depth < 0.03], half[(depth > 0.045) & (depth < 0.09)]
            if len(end) and len(further):
                rise = median(outer[further]) / outer[end].mean()
                is_flat = third[further].mean() < 1.25 * fourth[further].mean()
                limit = torch.where(is_flat, 3, 1.6)
                is_empty = median(inner[further]) < limit * median(outer[further])
                steps.append(is_empty & (rise > 1.4) & (rise < 8))
        return len(steps) == 2 and bool(steps[0] & steps[1])

    def noise_samples(self) -> Tensor:
        """``(coils, samples)`` from the quietest rows, each row brought to the same level."""
        samples = self.samples[:, self._quiet, 2:]
        level = abs2(samples).mean((0, 2), keepdim=True).sqrt()
        return (samples / level.where(level > 0, 1)).flatten(1)

    @cached_property
    def _depth(self) -> Tensor:
        """Each row's distance from the nearer end, as a share of the readout. On the host."""
        places = (torch.arange(len(self.power), device="cpu") + 0.5) / len(self.power)
        return places.minimum(1 - places)

    @cached_property
    def _quiet(self) -> Tensor:
        # The median keeps the few central lines from outweighing the rest.
        level = median(self.power.tensor_split(2, dim=1)[0].flatten(1))
        return level <= 2 * level.sort().values[max(int(QUIET_SHARE * len(level)), 1) // 2]


def median(values: Tensor) -> Tensor:
    """The lower median along the last axis. `Tensor.median` is not deterministic on CUDA."""
    return values.sort(-1).values[..., (values.shape[-1] - 1) // 2]
