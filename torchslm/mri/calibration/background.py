"""The rows of an image that hold no object, which show the noise of a scan of lines."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, per_item, ranked
from torchslm.mri.imaging.grids import grid_radius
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
    """``(*batch, coils, rows, lines)``, with the lines in order of distance from the centre."""
    axis: int
    """The readout's, counted from the end."""

    @classmethod
    def along_readouts(cls, kspace: Tensor, mask: Tensor) -> list["Rows"]:
        """One for each axis that could be the readout: the most complete, with whole lines.

        `mask` is on the host, has only the axes of the samples, and holds for the whole batch.
        """
        found, first = [], kspace.ndim - mask.ndim
        for axis in range(-mask.ndim, 0):
            lines, taken = kspace.movedim(axis, first), mask.movedim(axis, 0).flatten(1)
            radius = grid_radius(tuple(lines.shape[first + 1 :]), lines.new_empty(0, device="cpu"))
            rows, columns = taken.any(1), taken.any(0).nonzero()[:, 0]
            # Integer data has stray zeros, which a mask made from the data leaves out.
            whole = int(rows.sum()) * len(columns)
            if len(columns) >= _FEWEST_LINES and int(taken.sum()) >= 0.97 * whole:
                order = columns[radius.flatten()[columns].argsort(stable=True)]
                lines = lines.flatten(first + 1)[..., order]
                lines = Fourier(lines.shape[-2:], axes=(0,)).adjoint(lines)
                found.append((int(rows.sum()) / len(rows), cls(lines, axis)))
        fullest = max((share for share, _ in found), default=0)
        return [
            cls(rows.samples / share**0.5, rows.axis)
            for share, rows in found
            if share > fullest - 0.15
        ]

    @cached_property
    def power(self) -> Tensor:
        """``(*batch, rows, lines, coils)``."""
        return abs2(self.samples).movedim(-3, -1)

    @cached_property
    def middle(self) -> slice:
        """The rows that no receiver's filter reaches."""
        return _run(self._depth > FILTERED)

    @cached_property
    def background(self) -> tuple[Tensor, Tensor]:
        """The power in the quietest rows, and whether they are empty. If not, it is an upper limit.

        Under a filter on k-space, it is the level averaged over the samples.
        """
        rows, is_quiet = self._quiet
        power, count = self.power.take_along_dim(per_item(rows, 2), -3), is_quiet.sum(-1)
        padded = power.where(per_item(is_quiet, 2), math.inf)

        def middle(part: Tensor) -> Tensor:
            return median(part.flatten(-3), count * math.prod(part.shape[-2:]))

        inner, outer = padded.tensor_split(2, dim=-2)
        near, far = middle(inner), middle(outer)
        is_flat, level = near <= 1.5 * far, middle(padded) / math.log(2)
        if bool(is_flat.all()):
            return level, is_flat
        # The power falls outwards. Under a filter it starts flat, where tissue falls at once.
        first, second = map(middle, inner.tensor_split(2, dim=-2))
        is_tissue = ~is_flat & (first > 1.15 * second)
        by_line = (power * per_item(is_quiet, 2)).sum(-3).mean(-1) / count[..., None]
        # The limit is for a ghost or an offset on the few central lines.
        filtered = by_line.minimum(3 * near[..., None]).mean(-1)
        return level.where(is_flat, filtered).where(~is_tissue, far / math.log(2)), ~is_tissue

    @property
    def is_empty(self) -> Tensor:
        """Whether the quietest rows hold noise alone, and more of it than rounding leaves."""
        power, is_background = self.background
        return is_background & (power > 1e-10 * self.power.mean((-3, -2, -1)))

    def is_filtered(self) -> Tensor:
        """Whether the noise rises from both ends of the readout inwards.

        The outer lines show that. Tissue would make them rise too, but its power falls from line to
        line. Faint tissue may show in the inner half, if it does not in the outer one.
        """
        halves, quarters = (self.power.tensor_split(parts, dim=-2) for parts in (2, 4))
        levels = [median(part.flatten(-2)) for part in halves]
        levels += [part.mean((-2, -1)) for part in quarters[2:]]
        # Both ends, each with its outermost row first.
        inwards = torch.stack(levels)
        inner, outer, third, fourth = torch.stack([inwards, inwards.flip(-1)], 1)
        depth = self._depth[: len(self._depth) // 2]
        end, further = depth < 0.03, (depth > 0.045) & (depth < 0.09)
        if not (end.any() and further.any()):
            return outer.new_zeros(outer.shape[1:-1], dtype=torch.bool)
        inside = (..., _run(further))
        level = median(outer[inside])
        rise = level / outer[..., _run(end)].mean(-1)
        is_flat = third[inside].mean(-1) < 1.25 * fourth[inside].mean(-1)
        is_empty = median(inner[inside]) < (1.6 + 1.4 * is_flat) * level
        return (is_empty & (rise > 1.4) & (rise < 8)).all(0)

    def noise_samples(self) -> tuple[Tensor, Tensor]:
        """From the quietest rows, each brought to the same level: the samples, and their number.

        They are ``(*batch, coils, samples)``, and end in zeros for an item that has fewer.
        """
        rows, is_quiet = self._quiet
        samples = self.samples[..., 2:].take_along_dim(rows[..., None, :, None], -2)
        level = abs2(samples).mean((-3, -1), keepdim=True).sqrt()
        samples = samples / level.where(level > 0, 1) * is_quiet[..., None, :, None]
        return samples.flatten(-2), is_quiet.sum(-1) * samples.shape[-1]

    @cached_property
    def _depth(self) -> Tensor:
        """Each row's distance from the nearer end, as a share of the readout. On the host."""
        rows = self.samples.shape[-2]
        places = (torch.arange(rows, device="cpu") + 0.5) / rows
        return places.minimum(1 - places)

    @cached_property
    def _quiet(self) -> tuple[Tensor, Tensor]:
        """The quietest rows, as many as any item has; and which of them are quiet in each item."""
        # The median keeps the few central lines from outweighing the rest.
        level, rows = median(self.power.tensor_split(2, dim=-2)[0].flatten(-2)).sort(stable=True)
        typical = max(int(QUIET_SHARE * level.shape[-1]), 1) // 2
        is_quiet = level <= 2 * level[..., typical, None]
        most = int(is_quiet.sum(-1).max())
        return rows[..., :most], is_quiet[..., :most]


def median(values: Tensor, count: Tensor | None = None) -> Tensor:
    """The lower median along the last axis, or that of the `count` least values."""
    return ranked(values, ((values.shape[-1] if count is None else count) - 1) // 2)


def _run(flags: Tensor) -> slice:
    """The one run of true `flags`, which are on the host."""
    start = int(flags.int().argmax())
    return slice(start, start + int(flags.sum()))
