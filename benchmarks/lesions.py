"""Small lesions put into the real scans: how often one is lost, and lost with no sign."""

import warnings
from argparse import ArgumentParser
from statistics import mean

import torch
from scipy.ndimage import binary_erosion
from torch import Tensor

from benchmarks import cases, scans
from benchmarks.coverage import tissue
from torchslm import mri

PATTERNS = ("variable density 4×", "random 4×", "random 8×")
LESIONS, RADIUS, CONTRAST = 12, 2.0, 0.3


def lesions(truth: Tensor, seed: int) -> list[Tensor]:
    """Discs inside the tissue, far enough apart to be judged one by one."""
    free = torch.from_numpy(binary_erosion(tissue(truth), iterations=4))
    y, x = torch.meshgrid(*map(torch.arange, truth.shape), indexing="ij")
    generator, discs = torch.Generator().manual_seed(seed), []
    while len(discs) < LESIONS and bool(free.any()):
        row, column = free.nonzero()[torch.randint(int(free.sum()), (), generator=generator)]
        distance = (y - row).float().hypot((x - column).float())
        discs.append((RADIUS + 0.5 - distance).clamp(0, 1))
        free &= distance > 12
    return discs


def outcomes(case: cases.Case, prior: str, seed: int) -> list[tuple[bool, bool, bool]]:
    """For each lesion: is it lost; with no rise in the std; and outside its interval too?"""
    discs = lesions(case.truth, seed)
    change = 1 + sum((-1) ** index * CONTRAST * disc for index, disc in enumerate(discs))
    kspace = mri.to_kspace(mri.to_image(case.kspace) * change)
    before, after = (mri.reconstruct(k, case.mask, prior=prior) for k in (case.kspace, kspace))
    truth, (low, high), found = scans.truth(kspace), after.interval(0.9), []
    for disc in discs:
        shown = ((after.image.abs() - before.image.abs()) * disc).sum()
        is_lost = bool(shown / ((truth - case.truth) * disc).sum() < 0.5)
        is_silent = is_lost and bool((after.std * disc).sum() < 1.2 * (before.std * disc).sum())
        covered = (((low <= truth) & (truth <= high)) * disc).sum() / disc.sum()
        found.append((is_lost, is_silent, is_silent and bool(covered < 0.5)))
    return found


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--prior", default="auto")
    prior = parser.parse_args().prior
    warnings.filterwarnings("ignore", "the model leaves")
    anatomy = [case for case in cases.cases("report") if "phantom" not in case.scan]
    print("| mask | lesions | lost | and no rise in the std | and outside the interval |")
    print("|" + " --- |" * 5)
    for pattern in PATTERNS:
        chosen = [case for case in anatomy if case.pattern == pattern]
        found = [each for seed, case in enumerate(chosen) for each in outcomes(case, prior, seed)]
        shares = (f"{mean(column):.0%}" for column in zip(*found, strict=True))
        print("|", " | ".join([pattern, str(len(found)), *shares]), "|", flush=True)


if __name__ == "__main__":
    main()
