"""The whole command, from a new process to its last file."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import torch

from benchmarks import scans
from benchmarks.speed.timing import seconds, table

TITLE = "The whole command"
RUNS = 3


def run(*arguments: str | Path) -> float:
    """The seconds that a new Python takes. It keeps its bytecode, as an installed package does."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *arguments]
    return seconds(lambda: subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL))


def section(device: torch.device, _: Path) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder, kspace, mask = Path(name), scans.sagittal().numpy(), scans.benchmark_mask().numpy()
        for stem, array in {"full": kspace, "mask": mask, "scan": kspace * mask}.items():
            np.save(folder / stem, array)
        command = [
            "-m",
            "torchslm",
            "reconstruct",
            "--device",
            str(device),
            "--out",
            folder / "out",
        ]
        jobs = {
            "`import torch`": ["-c", "import torch"],
            "an undersampled scan": [*command, folder / "scan.npy"],
            "a full scan with `--mask`": [
                *command,
                folder / "full.npy",
                "--mask",
                folder / "mask.npy",
            ],
        }
        # In turns, so that a change in the machine's load reaches all alike. The first turn warms up.
        turns = [[run(*job) for job in jobs.values()] for _ in range(1 + RUNS)][1:]
    times = [median(column) for column in zip(*turns, strict=True)]
    rows = [
        [job, f"{time:.1f}", f"{time / times[0]:.1f}"]
        for job, time in zip(jobs, times, strict=True)
    ]
    return f"""\
`torchslm reconstruct` on the sagittal head at 4×, with its std, report and TensorBoard log; the median
of {RUNS} new processes. From a full scan it also reconstructs four standard masks to compare with.

{table(["process", "seconds", "times `import torch`"], rows)}"""
