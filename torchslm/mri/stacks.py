"""Many slices: a few at a time, shared among processes, and kept for a restart."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from torchslm._checkpoints import Checkpoints
from torchslm._processes import Processes
from torchslm._tensors import Shape
from torchslm.callbacks import Callback
from torchslm.mri.data.batch import Scans
from torchslm.mri.data.scan import Scan
from torchslm.mri.result import PER_SLICE, Reconstruction

Solve = Callable[[Sequence[Scan], Shape], Reconstruction]


def solve_all(
    scans: Scans,
    solve: Solve,
    processes: Processes,
    kept: Checkpoints,
    callbacks: Sequence[Callback] = (),
    with_std: bool = True,
) -> Reconstruction:
    """A slice or a frame with no signal gives zeros."""
    occupied = scans.occupied()
    slices = scans.by_slice(occupied)
    if len(occupied) == len(scans) and len(slices) == 1:
        for callback in callbacks if len(occupied) > 1 else ():
            callback.on_slices(occupied, len(occupied))
        return solve(scans.take(occupied), scans.batch)

    shape, real = (len(scans), *scans.shape), scans.kspace.real
    fields = {name: scans.kspace.new_zeros(shape) for name in ("image", "factor")}
    fields |= {"maps": scans.kspace.new_zeros(len(scans), scans.coils, *scans.shape)}
    fields |= {"noise_std": real.new_zeros(len(scans))}
    fields |= {name: real.new_zeros(shape) for name in ("std", "_noise")} if with_std else {}
    failures = real.new_zeros(())
    own = [index for position in processes.share(len(slices)) for index in slices[position]]
    with processes.together():
        for indices, part in _parts(scans, own, solve, kept, callbacks):
            for key, values in fields.items():
                values[list(indices)] = part[key]
            failures += not part["converged"]
    whole: dict[str, Any] = {"std": None} | {
        name: processes.sum(values).reshape(*scans.batch, *values.shape[1:])
        for name, values in fields.items()
    }
    return Reconstruction(converged=not bool(processes.sum(failures)), **whole)


def _parts(
    scans: Scans, own: list[int], solve: Solve, kept: Checkpoints, callbacks: Sequence[Callback]
) -> Iterator[tuple[Sequence[int], dict[str, Any]]]:
    """Runs of the `own` slices with their results: as they were kept, or solved now.

    If a batch does not fit beside what else is on the device, it and all later ones are halved.
    """
    runs = {}
    for name in kept.names():
        first, last, count = map(int, name.split("-")[1:])
        runs[first] = last, count
    left, most = own, len(own)
    while left:
        last, count = runs.get(left[0], (None, 0))
        is_kept = left[count - 1 : count] == [last]
        indices = left[:count] if is_kept else next(scans.batches(left))[:most]
        for callback in callbacks:
            callback.on_slices(indices, len(own))
        name = f"slices-{indices[0]}-{indices[-1]}-{len(indices)}"
        try:
            part = (
                kept.load(name, scans.kspace.device) if is_kept else _solved(scans, indices, solve)
            )
        except torch.OutOfMemoryError:
            if scans.frames or len(indices) == 1:
                raise
            most = len(indices) // 2
            continue
        if not is_kept:
            kept.save(name, part)
        yield indices, part
        left = left[len(indices) :]


def _solved(scans: Scans, indices: Sequence[int], solve: Solve) -> dict[str, Any]:
    """Without the posterior, which would hold its memory through the next batch."""
    result = solve(scans.take(indices), (len(indices),))
    return {key: getattr(result, key) for key in (*PER_SLICE, "converged")}
