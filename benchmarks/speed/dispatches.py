"""What a reconstruction would ask of a GPU."""

import json
import subprocess
import sys
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import scans
from benchmarks.speed.timing import table
from tests.posed.device import posed_device, posing
from torchslm import mri

TITLE = "What a GPU would be asked"
KINDS = ("launches", "synchronisations", "uploads")


def counted() -> list[list[str]]:
    """The table's rows. This leaves torch changed, so it runs in a process of its own."""
    device, mask, head, rows = posed_device(), scans.benchmark_mask(), scans.sagittal(), []
    coils = scans.four_coils()

    def eight(kspace: Tensor) -> Tensor:
        """Copies that differ by a little noise."""
        level = 0.01 * float(kspace.abs().square().mean().sqrt())
        return torch.stack([scans.with_noise(kspace, level, seed) for seed in range(8)])

    cases = {
        "1 coil, image": (head, False),
        "1 coil, with std": (head, True),
        "8 such slices, with std": (eight(head[None]), True),
        "4 coils, with std": (coils, True),
        "8 such slices of 4 coils": (eight(coils), True),
    }
    with posing():
        # The network and the windows' tables are uploaded once in a process.
        mri.reconstruct(head.to(device), mask, uncertainty=False)
    for name, (kspace, uncertainty) in cases.items():
        with posing() as counts:
            mri.reconstruct(kspace.to(device), mask, uncertainty=uncertainty)
        rows.append([name, *(f"{getattr(counts, kind).total():,}" for kind in KINDS)])
    return rows


def section(device: torch.device, _: Path) -> str:
    command = [sys.executable, "-m", __name__]
    rows = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return f"""\
Counted at 256² with the default prior, on tensors that pose as CUDA's and compute on the CPU. A
launch is a call of torch that computes or copies; some, such as an FFT, start more than one kernel.

{table(["scan", *KINDS], rows)}"""


if __name__ == "__main__":
    print(json.dumps(counted()))
