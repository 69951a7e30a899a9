"""The coverage of `mri.assess` for other methods' images of the real scans."""

import os
import warnings
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from benchmarks import bart, cases, scans
from benchmarks.coverage import coverage
from examples import fastmri_unet
from torchslm import mri
from torchslm.mri.training.objects import simulated_object
from torchslm.mri.training.random_source import RandomSource

PATTERNS = ("variable density 4×", "random 8×")


def zero_filled(kspace: Tensor, mask: Tensor) -> Tensor:
    return scans.truth(kspace * mask)


def blurred(kspace: Tensor, mask: Tensor) -> Tensor:
    return torch.from_numpy(gaussian_filter(zero_filled(kspace, mask).numpy(), 1.5))


def training_scans(count: int) -> list[Tensor]:
    files, chance = sorted(Path(os.environ["TORCHSLM_DATA"]).glob("train/*.npz")), RandomSource(0)
    slices = [torch.tensor(np.load(path)["slices"].astype("float32")) for path in files]
    objects = (
        simulated_object(chance.choice(chance.choice(slices)), (96, 160), chance)
        for _ in range(count)
    )
    return [mri.to_kspace(image) for image in objects]


def main() -> None:
    chosen = [case for case in cases.cases("report") if case.pattern in PATTERNS]
    unet = partial(fastmri_unet.reconstruct, fastmri_unet.train(training_scans(300), 1200))
    methods = {"zero-filled": zero_filled, "blurred": blurred, "BART": None, "U-Net": unet}
    print("| image | error | coverage, % | lowest | highest | warned |\n|" + " --- |" * 6)
    for name, with_method in [*((name, False) for name in methods), ("U-Net", True)]:
        method, rows = methods[name], []
        for case in chosen:
            image = (method or (lambda *given: bart.best_image(*given)[0]))(case.kspace, case.mask)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = mri.assess(
                    image, case.kspace, case.mask, method=method if with_method else None
                )
            warned = any("contradicts" in str(warning.message) for warning in caught)
            rows.append((float(mri.error(image, case.truth)), coverage(result, case.truth), warned))
        errors, covered, warned = zip(*rows, strict=True)
        cells = [name + ", with `method`" * with_method, f"{mean(errors):.3f}"]
        cells += [f"{pool(covered):.1f}" for pool in (mean, min, max)]
        print("|", " | ".join([*cells, f"{sum(warned)} of {len(rows)}"]), "|", flush=True)


if __name__ == "__main__":
    main()
