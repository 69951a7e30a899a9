"""The main jobs, in runs of BART."""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

from benchmarks import bart, scans
from benchmarks.speed.timing import seconds, std_error, table, typical
from torchslm import mri
from torchslm.operators import native

TITLE = "Beside BART"

COLD = """
import json, time
started = time.perf_counter()
import torch
torch_done = time.perf_counter()
peak = lambda: [l for l in open("/proc/self/status") if "VmHWM" in l][0].split()[1]
base = int(peak())
from benchmarks import scans
from torchslm import mri
imported = time.perf_counter()
kspace = scans.sagittal().to({device!r})
mri.reconstruct(kspace, scans.benchmark_mask()).std.cpu()
first = time.perf_counter() - imported
mri.design(kspace, 64)
print(json.dumps([torch_done - started, imported - torch_done, first, (int(peak()) - base) / 1024]))
"""


def section(device: torch.device, _: Path) -> str:
    mask, one, four = scans.benchmark_mask(), scans.sagittal(), scans.four_coils()
    maps = bart.ecalib(four * mask)
    (error, weight), (error4, weight4) = bart.tuned(one, mask), bart.tuned(four, mask, maps)
    single, coils = one.to(device), four.to(device)
    peers = {
        1: lambda: bart.pics(one * mask, weight)[1],
        4: lambda: bart.pics(four * mask, weight4, maps)[1],
    }
    jobs = {
        "image": (lambda: mri.reconstruct(single, mask, uncertainty=False), 1),
        "image and std": (lambda: mri.reconstruct(single, mask), 1),
        'the same with `prior="windows"`': (
            lambda: mri.reconstruct(single, mask, prior="windows"),
            1,
        ),
        "design from 32 to 64 lines": (lambda: mri.design(single, 64), 1),
        'the same with `score="error"`': (lambda: mri.design(single, 64, score="error"), 1),
        "image and std, 4 coils": (lambda: mri.reconstruct(coils, mask), 4),
    }
    result, result4 = mri.reconstruct(single, mask), mri.reconstruct(coils, mask)
    rows = []
    for name, (job, count) in jobs.items():
        pairs = [(peers[count](), seconds(job)) for _ in range(3)]
        peer, ours = map(median, zip(*pairs, strict=True))
        rows.append([name, f"{ours:.2f}", f"{peer:.2f}", f"**{ours / peer:.2f}**"])
    noise = std_error(result.std, mri.reconstruct(single, mask, draws=64).std)
    fused = _round_trips(result, single)
    kernels, native._kernels = native._kernels, None
    plain, slow = _round_trips(result, single), typical(lambda: mri.reconstruct(single, mask))
    native._kernels = kernels
    script = [sys.executable, "-c", COLD.format(device=str(device))]
    start, load, first, memory = json.loads(
        subprocess.run(script, capture_output=True, check=True).stdout
    )
    return f"""\
The scans are 256×256 with 64 lines. BART's time is one run of `bart pics -l1 -i 100` on the same
data and threads, with its weight tuned on the truth and its maps given. Ours is a call with default
settings in a warm process, and includes finding the noise, the maps and the error bars' size. Each is
the median of three, taken in turns.

{table(["job", "seconds", "BART, seconds", "ratio"], rows)}

- **Error:** {mri.error(result.image, scans.truth(one)):.4f} against BART's {error:.4f}; with 4 coils, \
{mri.error(result4.image, scans.truth(four)):.4f} against {error4:.4f}.
- **The std** has a median error of {noise:.1%} against a run with 64 draws.
- **One product with A** takes {fused:.2f} FFT2 round trips for each of 8 vectors.
- **Without the CPU kernels** it takes {plain:.1f}, and image and std take {slow:.2f} s.
- **A cold start** takes {start:.1f} s to import torch, {load:.1f} s for torchslm, and {first:.2f} s for \
the first image and std. Nothing is compiled at run time.
- **Peak memory** of a reconstruction and a design is {memory:.0f} MB above `import torch`."""


@torch.no_grad()
def _round_trips(result: mri.Reconstruction, kspace: Tensor) -> float:
    precision, x = result.posterior._covariance.precision, kspace.expand(8, -1, -1).contiguous()
    pairs = [
        (seconds(lambda: precision(x)), seconds(lambda: torch.fft.ifft2(torch.fft.fft2(x))))
        for _ in range(50)
    ]
    product, round_trip = map(median, zip(*pairs, strict=True))
    return product / round_trip
