"""What `torchslm.compiled` costs and gains. In a process of its own, with an empty cache."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import torch

import torchslm
from benchmarks import scans
from benchmarks.speed.timing import seconds
from torchslm import mri

TITLE = "Compiled steps"


def measure(device: str) -> list[float]:
    """Seconds for the first compiled call, for a later one, and for a plain one."""
    kspace, mask = scans.sagittal().to(device), scans.benchmark_mask()

    def plain() -> None:
        mri.reconstruct(kspace, mask)

    compiled = torchslm.compiled()(plain)
    plain()
    first = seconds(compiled)
    pairs = [(seconds(compiled), seconds(plain)) for _ in range(5)]
    return [first, *map(median, zip(*pairs, strict=True))]


def section(device: torch.device, _: Path) -> str:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", __name__, str(device)]
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache}
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
    first, later, plain = json.loads(done.stdout)
    return f"""\
Under [`torchslm.compiled()`](deep-learning.md#on-a-gpu), the sagittal head's first image and std take
{first:.0f} s, nearly all of it in the compiler. Later ones take {later:.2f} s, against {plain:.2f} s without it."""


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
