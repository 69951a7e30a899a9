"""Many slices: a few at a time, shared among processes, and kept for a restart."""

from collections.abc import Callable, Sequence
from typing import Any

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
        for indices in scans.batches(own):
            for callback in callbacks:
                callback.on_slices(indices, len(own))
            name = "slices-" + "-".join(map(str, (indices[0], indices[-1], len(indices))))
            if kept.has(name):
                part = kept.load(name, real.device)
            else:
                part = vars(solve(scans.take(indices), (len(indices),)))
                part = {key: part[key] for key in (*PER_SLICE, "converged")}
                kept.save(name, part)
            for key, values in fields.items():
                values[list(indices)] = part[key]
            failures += not part["converged"]
    whole: dict[str, Any] = {"std": None} | {
        name: processes.sum(values).reshape(*scans.batch, *values.shape[1:])
        for name, values in fields.items()
    }
    return Reconstruction(converged=not bool(processes.sum(failures)), **whole)
