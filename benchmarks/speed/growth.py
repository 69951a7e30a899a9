"""How time and memory grow. Each size runs in a process of its own."""

import json
import math
import subprocess
import sys
from pathlib import Path

import torch
from torch.nn.functional import interpolate

from benchmarks import scans
from benchmarks.speed.timing import seconds, table
from torchslm import mri

TITLE = "Growth"
# The side, the coils and the slices.
BASE = (256, 1, 1)
SIZES = [
    BASE,
    (128, 1, 1),
    (512, 1, 1),
    (1024, 1, 1),
    (256, 8, 1),
    (256, 32, 1),
    (256, 1, 8),
    (256, 1, 64),
]


def measure(side: int, coils: int, slices: int, threads: int, device: str) -> list[float]:
    """Seconds, and the megabytes by which the call raises the peak."""
    torch.set_num_threads(threads)
    # A mosaic of heads keeps the detail and the noise of each pixel alike at every size.
    head = interpolate(scans.magnitudes()[None, 5:6], (128, 128), mode="area")[0, 0]
    image = head.repeat(side // 128, side // 128)
    maps = scans.ring_of_coils(coils, image.shape) if coils > 1 else 1
    kspace = mri.to_kspace(maps * image).reshape(coils, side, side).expand(slices, -1, -1, -1)
    kspace = scans.with_noise(kspace, 0.015 * float(head.quantile(0.99))).to(device)
    mask = scans.mask_for(side, 4, 0)
    mri.reconstruct(kspace[0, 0, :32, :32])
    Path("/proc/self/clear_refs").write_text("5")
    before, jobs = _megabytes("VmRSS"), 3 if side * side * coils * slices <= 256**2 else 1
    time = min(seconds(lambda: mri.reconstruct(kspace, mask)) for _ in range(jobs))
    on_gpu = torch.cuda.max_memory_allocated() / 2**20 if device != "cpu" else 0
    return [time, on_gpu or _megabytes("VmHWM") - before]


def _megabytes(name: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) / 1024


def section(device: torch.device, _: Path) -> str:
    def run(size: tuple[int, ...], threads: int = torch.get_num_threads()) -> list[float]:
        command = [sys.executable, "-m", __name__, json.dumps([*size, threads, str(device)])]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    found, rows = {size: run(size) for size in SIZES}, []
    for (side, coils, slices), (time, memory) in sorted(
        found.items(), key=lambda item: item[0][::-1]
    ):
        n = (side / 256) ** 2 * coils * slices
        ideal = found[BASE][0] * n * math.log(side) / math.log(256)
        cells = [
            f"{time:.2f}",
            f"{time / ideal:.2f}",
            f"{memory:.0f}",
            f"{memory / n / found[BASE][1]:.2f}",
        ]
        rows.append([f"{side}²", coils, slices, *cells])
    header = ["size", "coils", "slices", "seconds", "over n log n", "MB", "over n"]
    return f"""\
Image and std at 4×, on a mosaic of simulated heads, with default coil compression. The ratios are to
the 256² row, with n counting coils and slices.

{table(header, rows)}

With one thread, 256² takes {run(BASE, 1)[0]:.2f} s."""


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
