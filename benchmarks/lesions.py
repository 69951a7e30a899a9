"""Discs put into the real scans, at multiples of the detection limit: which do the data support?

A disc is supported if the 90% interval of its contrast, against the ring round it, lies wholly on
the disc's side of the contrast that the tissue had there before.
"""

import warnings
from argparse import ArgumentParser
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import mean

import torch
from scipy.ndimage import binary_erosion
from torch import Tensor

from benchmarks import cases, scans
from benchmarks.coverage import tissue
from torchslm import mri
from torchslm.mri.imaging.smoothing import blur

PATTERNS = ("variable density 4×", "random 4×", "random 8×")
DISCS, RADIUS = 8, 3


@dataclass(frozen=True)
class Place:
    disc: Tensor
    ring: Tensor
    limit: float
    """The detection limit there, with the sign of the disc."""

    def contrast(self, image: Tensor) -> float:
        return float(image[self.disc].mean() - image[self.ring].mean())


def places(case: cases.Case, limit: Tensor, seed: int) -> list[Place]:
    """Far apart in the tissue. Every other disc is dark, if the tissue is bright enough."""
    truth, generator, found = case.truth, torch.Generator().manual_seed(seed), []
    free = torch.from_numpy(binary_erosion(tissue(truth), iterations=2 * RADIUS))
    y, x = torch.meshgrid(*map(torch.arange, truth.shape), indexing="ij")
    while len(found) < DISCS and bool(free.any()):
        row, column = free.nonzero()[torch.randint(int(free.sum()), (), generator=generator)]
        distance, size = (y - row).float().hypot((x - column).float()), float(limit[row, column])
        disc = distance <= RADIUS
        is_dark = len(found) % 2 and 1.5 * size < truth[disc].min()
        found.append(Place(disc, (distance <= 2 * RADIUS) & ~disc, -size if is_dark else size))
        free &= distance > 6 * RADIUS
    return found


def with_discs(kspace: Tensor, discs: list[Place], multiple: float) -> Tensor:
    """The discs have the phase and the coil weights of the tissue round them."""
    images = mri.to_image(kspace)
    direction = blur(images, 1.0, 2)
    contrast = sum(multiple * place.limit * place.disc for place in discs)
    return mri.to_kspace(images + contrast * direction / direction.norm(dim=0))


def outcomes(case: cases.Case, prior: str, seed: int) -> Iterator[tuple[str, dict[str, float]]]:
    """For each disc of each kind."""
    limit = mri.reconstruct(case.kspace, case.mask, prior=prior).detection_limit(RADIUS)
    discs = places(case, limit, seed)
    kinds = {"real, at a third of the limit": 1 / 3, "real, at the limit": 1.0}
    kinds |= {"real, at 1.5 times the limit": 1.5, "invented, at 1.5 times the limit": 1.5}
    for kind, multiple in kinds.items() if discs else ():
        changed = with_discs(case.kspace, discs, multiple)
        kspace = changed if kind.startswith("real") else case.kspace
        result = mri.assess(scans.truth(changed), kspace, case.mask, prior=prior)
        for place in discs:
            low, high = map(float, result.region(place.disc, against=place.ring).interval())
            own = result._own.region(place.disc, against=place.ring)
            before, true = place.contrast(case.truth), place.contrast(scans.truth(kspace))
            yield (
                kind,
                {
                    "supported": low > before if place.limit > 0 else high < before,
                    "held": low <= true <= high,
                    "held by our own": abs(float(own.mean) - true) <= 1.645 * float(own.std),
                    "kept": (float(own.mean) - before) / (multiple * place.limit),
                    "size": multiple * abs(place.limit) / float(case.truth[place.disc].mean()),
                },
            )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=cases.PARTS, default="report")
    parser.add_argument("--prior", default="auto")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the (model leaves|image contradicts)")
    groups: dict[str, list[dict[str, float]]] = {}
    for seed, case in enumerate(cases.cases(arguments.part)):
        if case.pattern in PATTERNS and not case.scan.startswith(("phantom", "ball")):
            for kind, row in outcomes(case, arguments.prior, seed):
                coils = "one coil" if len(case.kspace) == 1 else "several coils"
                for group in ("**all**", coils, case.pattern):
                    groups.setdefault(f"{kind}; {group}", []).append(row)
    print("| discs | number | supported | true contrast held: by assess | by reconstruct", end="")
    print(" | share that our image keeps | contrast over the tissue's |\n|" + " --- |" * 7)
    for name, rows in sorted(groups.items()):
        cells = (f"{mean(row[key] for row in rows):.0%}" for key in rows[0])
        print("|", " | ".join([name, str(len(rows)), *cells]), "|")


if __name__ == "__main__":
    main()
