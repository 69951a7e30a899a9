"""The greedy loop that all MRI designs share."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._checkpoints import Checkpoints
from torchslm._tensors import Shape
from torchslm.callbacks import Round
from torchslm.design import Plan
from torchslm.mri.sampling import points
from torchslm.mri.sampling.slices import Training

# Each round of a design of points adds this share of those already chosen.
_GROWTH = 0.2


@dataclass(frozen=True)
class Pool:
    """The candidates: each is all the samples at one index along `axes`, counted from the end."""

    samples: Shape
    axes: tuple[int, ...]
    available: Tensor
    """Which candidates the training data holds, with one axis for each of `axes`."""
    shift: Shape
    """How far each axis of k-space was rolled. Everything here is in rolled positions."""

    def mask(self, chosen: Sequence[int]) -> Tensor:
        indices = torch.tensor(chosen, dtype=torch.long, device=self.available.device)
        flags = torch.zeros_like(self.available).flatten().index_fill_(0, indices, True)
        return flags.reshape(self.available.shape)

    def spread(self, mask: Tensor) -> Tensor:
        """A mask of candidates, as one that broadcasts against the samples."""
        sizes = enumerate(self.samples, -len(self.samples))
        return mask.reshape([size if axis in self.axes else 1 for axis, size in sizes])

    def unrolled(self, values: Tensor) -> Tensor:
        return values.roll([-self.shift[axis] for axis in self.axes], list(range(values.ndim)))

    def positions(self, chosen: Sequence[int]) -> Tensor:
        """Flat indices in the user's own k-space."""
        indices = torch.arange(self.available.numel(), device=self.available.device)
        steps, axes = [self.shift[axis] for axis in self.axes], list(range(len(self.axes)))
        return indices.reshape(self.available.shape).roll(steps, axes).flatten()[list(chosen)]


def run(
    training: Training, pool: Pool, start: Sequence[int], total: int, kept: Checkpoints
) -> Plan:
    """Add to the candidates in `start` until there are `total`."""
    counts = _schedule(len(start), total, _GROWTH if len(pool.axes) > 1 else 0)
    chosen, history = _resumed(training, pool, counts, kept) or (list(start), [])
    for index, count in list(enumerate(counts))[len(history) :]:
        started, mask = time.perf_counter(), pool.mask(chosen)
        free = pool.available & ~mask
        scores = training.scores(pool.spread(mask), pool.axes).masked_fill(~free, -torch.inf)
        if len(pool.axes) == 1:
            chosen.append(int(scores.argmax()))
        else:
            window = 2 * points.REACH + 1
            alike = training.sum(points.redundancy, (2, window, window))
            alike = alike / alike[0, points.REACH, points.REACH]
            chosen += points.pick(scores, mask, free, alike, count)
        record = Round(
            index=index,
            total=len(counts),
            choice=int(pool.positions(chosen)[-count]),
            scores=pool.unrolled(scores),
            mask=pool.unrolled(pool.mask(chosen)),
            converged=training.converged(),
            seconds=time.perf_counter() - started,
            error=training.error(),
        )
        history.append(record)
        if kept:
            state = {
                "chosen": chosen,
                "history": list(map(vars, history)),
                "fits": training.state(),
            }
            with training.processes.together():
                kept.save(_name(training, index), state)
            kept.discard(_name(training, index - 1))
        for callback in training.callbacks:
            callback.on_round(record)
    return Plan(
        mask=pool.unrolled(pool.mask(chosen)),
        order=pool.positions(chosen),
        converged=all(record.converged for record in history),
        history=tuple(history),
    )


def _resumed(
    training: Training, pool: Pool, counts: list[int], kept: Checkpoints
) -> tuple[list[int], list[Round]] | None:
    """The choices and the history up to the last round that every process has kept."""
    own = {index for index in range(len(counts)) if kept.has(_name(training, index))}
    common = own.intersection(*training.processes.gather(own))
    if not common:
        return None
    last = max(common)
    with training.processes.together():
        state = kept.load(_name(training, last), pool.available.device)
    training.restore(state["fits"], pool.spread(pool.mask(state["chosen"][: -counts[last]])))
    return state["chosen"], [Round(**record) for record in state["history"]]


def _name(training: Training, index: int) -> str:
    return f"round-{index}-process-{training.processes.rank}-of-{training.processes.size}"


def _schedule(chosen: int, total: int, growth: float) -> list[int]:
    counts = []
    while chosen < total:
        counts.append(min(max(math.ceil(growth * chosen), 1), total - chosen))
        chosen += counts[-1]
    return counts
