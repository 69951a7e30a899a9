"""The two real scans on trajectories, in runs of BART."""

import warnings
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

from benchmarks import bart, scans
from benchmarks.speed.timing import seconds, table
from torchslm import mri

TITLE = "Trajectories"


def real_scans() -> dict[str, tuple[Tensor, Tensor, tuple[int, int]]]:
    """K-space, its trajectory in cycles per pixel, and the image's shape."""
    heart, spiral = "heart_radial_12coil.mat", "phantom_spiral_20coil.npz"
    found = {
        "radial heart, 12 coils": (scans.read(heart, "rawdata"), scans.read(heart, "k"), 256),
        "spiral phantom, 20 coils": (
            scans.read(spiral, "kspace"),
            scans.read(spiral, "k") * 0.384 / 192,
            192,
        ),
    }
    return {
        name: (kspace.cfloat().permute(2, 0, 1), torch.view_as_real(k.cfloat()), (size, size))
        for name, (kspace, k, size) in found.items()
    }


def section(device: torch.device, _: Path) -> str:
    rows = []
    for name, (kspace, trajectory, shape) in real_scans().items():
        solve = partial(mri.reconstruct, kspace.to(device), trajectory=trajectory, shape=shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model leaves")
            maps = solve(uncertainty=False).maps.cpu()
            image = seconds(partial(solve, uncertainty=False))
            pairs = [
                (seconds(solve), bart.pics_off_grid(kspace, trajectory, 0.005, maps))
                for _ in range(3)
            ]
        both, peer = map(median, zip(*pairs, strict=True))
        rows.append([name, f"{image:.1f}", f"{both:.1f}", f"{peer:.1f}", f"**{both / peer:.2f}**"])
    return f"""\
Seconds on two real scans. BART runs `pics -l1 -i 100` with our maps. The ratio is that of our image
and std to BART's image, each the median of three runs, taken in turns.

{table(["scan", "image", "image and std", "BART's image", "ratio"], rows)}"""
