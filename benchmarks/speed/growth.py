"""How time and memory grow. Each size runs in a process of its own."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import torch
from torch.nn.functional import interpolate

from benchmarks import scans
from benchmarks.speed.timing import seconds, table
from torchslm import mri

TITLE = "Growth"
# Rows, columns, coils and slices. Each family is measured against its first, and has the share of
# the field of view, each way, that its object fills.
FAMILIES = [
    (1.0, [(256, 256, 1, 1), (512, 512, 1, 1), (1024, 1024, 1, 1), (256, 256, 1, 64)]),
    (1.0, [(256, 256, 8, 1), (256, 256, 32, 1)]),
    (1.0, [(640, 368, 15, 1), (640, 368, 15, 10), (2048, 1152, 15, 1)]),
    (0.8, [(640, 368, 15, 1), (2048, 1152, 15, 1)]),
]


def measure(
    rows: int, columns: int, coils: int, slices: int, fill: float, threads: int, device: str
) -> list[float]:
    """Seconds, the megabytes by which the call raises the peak, and the system's share of the CPU."""
    torch.set_num_threads(threads)
    # A mosaic of heads keeps the detail and the noise of each pixel alike at every size.
    head = interpolate(scans.magnitudes()[None, 5:6], (128, 128), mode="area")[0, 0]
    image = head.repeat(rows // 128 + 1, columns // 128 + 1)[:rows, :columns]
    y, x = (torch.linspace(-1, 1, size).abs() <= fill for size in image.shape)
    image = image * (y[:, None] & x)
    maps = scans.ring_of_coils(coils, image.shape) if coils > 1 else 1
    kspace = mri.to_kspace(maps * image).reshape(coils, rows, columns).expand(slices, -1, -1, -1)
    kspace = scans.with_noise(kspace, 0.015 * float(head.quantile(0.99))).to(device)
    mask = scans.mask_for(columns, 4, 0)
    mri.reconstruct(kspace[0, 0, :32, :32])
    Path("/proc/self/clear_refs").write_text("5")
    before, jobs = _megabytes("VmRSS"), 3 if kspace.numel() < 2**20 else 1
    started = os.times()
    time = min(
        seconds(lambda: mri.reconstruct(kspace, mask, virtual_coils=coils)) for _ in range(jobs)
    )
    user, system = (now - then for now, then in zip(os.times()[:2], started, strict=False))
    on_gpu = torch.cuda.max_memory_allocated() / 2**20 if device != "cpu" else 0
    return [time, on_gpu or _megabytes("VmHWM") - before, system / (user + system)]


def _megabytes(name: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) / 1024


def section(device: torch.device, _: Path) -> str:
    def run(*case: float, threads: int = torch.get_num_threads()) -> list[float]:
        command = [sys.executable, "-m", __name__, json.dumps([*case, threads, str(device)])]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    rows = []
    for fill, family in FAMILIES:
        found = [run(*size, fill) for size in family]
        for size, (time, memory, system) in zip(family, found, strict=True):
            n = math.prod(size) / math.prod(family[0])
            log = math.log(math.prod(size), math.prod(family[0]))
            ratios = [f"{time / found[0][0] / n / log:.2f}", f"{memory / found[0][1] / n:.2f}"]
            ratios = ["", ""] if size == family[0] else ratios
            cells = [f"{time:.1f}", ratios[0], f"{system:.0%}", f"{memory:,.0f}", ratios[1]]
            rows.append([f"{size[0]}×{size[1]}", *size[2:], f"{fill:.0%}", *cells])
    header = ["size", "coils", "slices", "fills", "seconds", "over n log n"]
    header += ["in the system", "MB", "over n"]
    return f"""\
Image and std at 4×, on a mosaic of simulated heads, with no coil compression. n counts pixels, coils
and slices, and each ratio is to the last row above that has none. 640×368 with 15 coils is the size of
a fastMRI knee slice. "In the system" is the share of CPU time that the operating system took, which is
almost all for fresh memory.

{table(header, rows)}

Where the mosaic fills the field of view, the two sizes with 15 coils do different work. The smaller gets
[weights for its model's error](mri-method.md#noise), and the larger a [second set of
maps](mri-method.md#coils). With a margin neither does, so the last two rows compare like with like.

With one thread, the first row takes {run(256, 256, 1, 1, 1.0, threads=1)[0]:.2f} s."""


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
