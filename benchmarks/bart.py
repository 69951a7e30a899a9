"""BART's wavelet reconstruction, as the peer."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchslm import mri


def pics(kspace: Tensor, weight: float) -> tuple[Tensor, float]:
    """The image from 100 iterations of ``bart pics -l1``, and the seconds that it ran."""
    if shutil.which("bart") is None:
        raise SystemExit("bart is not on the PATH; on Debian, run: apt-get install bart")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, array in (("kspace", kspace), ("maps", torch.ones_like(kspace))):
            (folder / f"{stem}.hdr").write_text("# Dimensions\n{} {}\n".format(*array.shape))
            array.cfloat().T.contiguous().numpy().tofile(folder / f"{stem}.cfl")
        command = f"bart pics -S -d0 -l1 -r {weight} -i 100 kspace maps image".split()
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - started
        image = np.fromfile(folder / "image.cfl", np.complex64).reshape(kspace.shape[::-1]).T
    return torch.from_numpy(image), seconds


def tuned(kspace: Tensor, mask: Tensor) -> tuple[float, float]:
    """The lowest error against the truth, and its weight.

    The grid has steps of a factor 2, and grows until both neighbours of the best weight are worse.
    """
    truth, errors, best = mri.to_image(kspace), {}, -10
    while missing := {best - 1, best, best + 1} - set(errors):
        for power in missing:
            errors[power] = float(mri.error(pics(kspace * mask, 2.0**power)[0], truth))
        best = min(errors, key=errors.__getitem__)
    return errors[best], 2.0**best
