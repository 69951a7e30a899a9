"""BART's wavelet reconstruction, as the peer."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import scans
from torchslm import io, mri
from torchslm.io import cfl


def run(command: str, **arrays: Tensor) -> tuple[Tensor, float]:
    """Run BART on arrays of ``([coils,] H, W)``. Returns its file `out`, and its seconds."""
    if shutil.which("bart") is None:
        raise SystemExit("bart is not on the PATH; on Debian, run: apt-get install bart")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, array in arrays.items():
            coils = array.reshape(-1, 1, *array.shape[-2:]).permute(2, 3, 1, 0)
            cfl.write_dimensions(folder / f"{stem}.cfl", coils.numpy())
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        started = time.perf_counter()
        words = ["bart", *command.split()]
        subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - started
        return io.read_array(folder / "out.cfl")[:, :, 0].permute(2, 0, 1).squeeze(0), seconds


def ecalib(kspace: Tensor, crop: float = 0.8) -> Tensor:
    return run(f"ecalib -m1 -c{crop} kspace out", kspace=kspace)[0]


def pics(kspace: Tensor, weight: float, maps: Tensor | None = None) -> tuple[Tensor, float]:
    """The image from 100 iterations of ``bart pics -l1``, and the seconds that it ran."""
    maps = torch.ones_like(kspace) if maps is None else maps
    return run(f"pics -S -d0 -l1 -r {weight} -i 100 kspace maps out", kspace=kspace, maps=maps)


def tuned(kspace: Tensor, mask: Tensor, maps: Tensor | None = None) -> tuple[float, float]:
    """The lowest error against the truth, and its weight."""
    truth = scans.truth(kspace)
    return best_weight(lambda w: float(mri.error(pics(kspace * mask, w, maps)[0], truth)), -10)


def best_weight(error: Callable[[float], float], best: int) -> tuple[float, float]:
    """Search powers of 2 from 2^`best`, until both neighbours of the best weight are worse."""
    errors: dict[int, float] = {}
    while missing := {best - 1, best, best + 1} - set(errors):
        errors |= {power: error(2.0**power) for power in missing}
        best = min(errors, key=errors.__getitem__)
    return errors[best], 2.0**best
