"""The greedy loop that all offline designs share."""

import math
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchslm._utils.checkpoints import Checkpoints
from torchslm._utils.tensors import ratio
from torchslm.callbacks import Round
from torchslm.design import Plan
from torchslm.mri.sampling import points
from torchslm.mri.sampling.pool import Pool
from torchslm.mri.sampling.slices import Survey, Training

# The slices are fitted again once a design of points, or another, has grown by this share.
_POINTS_GROWTH, _GROWTH = 0.2, 0.1


def run(
    training: Training, pool: Pool, start: Sequence[int], total: int, kept: Checkpoints
) -> Plan:
    """Add to the candidates in `start` until there are `total`, in stages of one fit each."""
    of_points = len(pool.axes) > 1
    growth = _POINTS_GROWTH if of_points else _GROWTH * training.looks_ahead
    counts = _schedule(len(start), total, growth)
    done, chosen, history = _resumed(training, pool, len(counts), kept) or (0, list(start), [])
    for stage in range(done, len(counts)):
        started, survey = time.perf_counter(), training.survey(pool.mask(chosen))
        error = survey.error
        for scores, picked in _choices(training, survey, pool, list(chosen), counts[stage]):
            chosen += picked
            record = Round(
                index=len(history),
                total=len(counts) if of_points else sum(counts),
                choice=int(pool.positions(picked)[0]),
                scores=pool.unrolled(scores),
                mask=pool.unrolled(pool.mask(chosen)),
                converged=survey.converged,
                seconds=time.perf_counter() - started,
                error=error,
            )
            history.append(record)
            if kept and len(chosen) == len(start) + sum(counts[: stage + 1]):
                with training.processes.together():
                    state = {"chosen": chosen, "history": list(map(vars, history))}
                    kept.save(_name(training, stage), state)
                kept.discard(_name(training, stage - 1))
            for callback in training.callbacks:
                callback.on_round(record)
            started, error = time.perf_counter(), None
        del survey
    return Plan(
        mask=pool.unrolled(pool.mask(chosen)),
        order=pool.positions(chosen),
        converged=all(record.converged for record in history),
        history=tuple(history),
    )


def _choices(
    training: Training, survey: Survey, pool: Pool, chosen: list[int], count: int
) -> Iterator[tuple[Tensor, list[int]]]:
    """The scores and the choices of each round of a stage.

    Points are chosen all at once. Each line or readout lowers the others' scores by the factor that
    the posterior expects.
    """
    mask = pool.mask(chosen)
    free = pool.available & ~mask
    scores = survey.scores.masked_fill(~free, -torch.inf)
    if len(pool.axes) > 1:
        alike = survey.alike / survey.alike[0, points.REACH, points.REACH]
        yield scores, points.pick(scores, mask, free, alike, count)
        return
    best, before = int(scores.argmax()), training.worth(survey)
    yield scores, [best]
    for _ in range(count - 1):
        free[best] = False
        survey.doubts = [doubt.after(best) for doubt in survey.doubts]
        scores = survey.scores * ratio(training.worth(survey), before)
        scores = scores.masked_fill(~free, -torch.inf)
        best = int(scores.argmax())
        yield scores, [best]


def _resumed(
    training: Training, pool: Pool, stages: int, kept: Checkpoints
) -> tuple[int, list[int], list[Round]] | None:
    """How many stages every process has kept, and the choices and the history after them."""
    own = {stage for stage in range(stages) if kept.has(_name(training, stage))}
    common = own.intersection(*training.processes.gather(own))
    if not common:
        return None
    with training.processes.together():
        state = kept.load(_name(training, max(common)), pool.available.device)
    return max(common) + 1, state["chosen"], [Round(**record) for record in state["history"]]


def _name(training: Training, stage: int) -> str:
    return f"stage-{stage}-process-{training.processes.rank}-of-{training.processes.size}"


def _schedule(chosen: int, total: int, growth: float) -> list[int]:
    counts = []
    while chosen < total:
        counts.append(min(max(math.ceil(growth * chosen), 1), total - chosen))
        chosen += counts[-1]
    return counts
