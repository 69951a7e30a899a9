"""The default reconstruction in runs of BART, on real scans that nothing was tuned on."""

from pathlib import Path
from statistics import mean, median

import torch
from torch import Tensor

from benchmarks import bart, cases, scans
from benchmarks.speed.timing import seconds, table
from torchslm import mri

TITLE = "On the test scans"


def section(device: torch.device, _: Path) -> str:
    found = cases.real_scans("report")
    ratios = [_ratios(kspace, device) for kspace in found.values()]
    rows = [
        [name, "×".join(map(str, kspace.shape[1:])), *(f"{x:.2f}" for x in pair)]
        for (name, kspace), pair in zip(found.items(), ratios, strict=True)
    ]
    for name, summary in (("mean", mean), ("worst", max)):
        rows.append([name, "", *(f"**{summary(x):.2f}**" for x in zip(*ratios, strict=True))])
    return f"""\
The scans above also served for tuning and profiling. These are the [test scans](benchmarks.md#data) at
their own sizes, under variable density at 4×. Each figure is our time over BART's, measured as above.
The ratio depends on the size: BART is unusually slow at 256×256.

{table(["scan", "size", "image", "image and std"], rows)}"""


def _ratios(kspace: Tensor, device: torch.device) -> tuple[float, float]:
    mask = scans.mask_for(kspace.shape[-1], 4, 0)
    maps = bart.ecalib(kspace * mask) if len(kspace) > 1 else None
    weight, ours = bart.tuned(kspace, mask, maps)[1], kspace.to(device)
    mri.reconstruct(ours, mask)
    runs = [
        (
            bart.pics(kspace * mask, weight, maps)[1],
            seconds(lambda: mri.reconstruct(ours, mask, uncertainty=False)),
            seconds(lambda: mri.reconstruct(ours, mask)),
        )
        for _ in range(3)
    ]
    peer, image, both = map(median, zip(*runs, strict=True))
    return image / peer, both / peer
