"""What one step of conjugate gradients would ask of a GPU."""

from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import scans
from benchmarks.speed.timing import table
from torchslm import mri
from torchslm.linalg import cg
from torchslm.operators import native

TITLE = "What a GPU would be asked"


class Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["operators"] += 1
        self.counts["kernels"] += not op.is_view
        self.counts["synchronisations"] += op is torch.ops.aten._local_scalar_dense.default
        return op(*args, **(kwargs or {}))


@torch.no_grad()
def per_step(result: mri.Reconstruction) -> dict[str, float]:
    """The difference between 15 steps and 5 leaves out the set-up."""
    precision, totals = result.posterior._covariance.precision, []
    rhs = result.posterior.sample(8)
    with (
        mock.patch.object(native, "_kernels", None),
        mock.patch.dict(cg.CHECK_EVERY, cpu=cg.CHECK_EVERY["other"]),
    ):
        precision(rhs)
        for steps in (5, 15):
            with Counting() as mode:
                assert precision.solve(rhs, max_iter=steps).steps == steps
            totals.append(mode.counts)
    return {name: (totals[1][name] - totals[0][name]) / 10 for name in totals[0]}


def section(device: torch.device, _: Path) -> str:
    mask, rows = scans.benchmark_mask(), []
    for name, kspace in (("1 coil", scans.sagittal()), ("4 coils", scans.four_coils())):
        counts = per_step(mri.reconstruct(kspace, mask))
        rows.append(
            [name, *(f"{counts[key]:.3g}" for key in ("operators", "kernels", "synchronisations"))]
        )
    return f"""\
Counted on the CPU with the code that CUDA takes, for one preconditioned step on 8 vectors. Views
launch no kernel.

{table(["model", "operator dispatches", "of which not views", "host synchronisations"], rows)}"""
