"""The real complex scans and their masks, split into a part to tune on and a part to report."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks import scans
from torchslm import mri

PARTS = ("tune", "report")
# Coil maps need a centre of some width, which 4% of a small matrix would not give.
_LEAST_CENTRE = 8


@dataclass(frozen=True)
class Case:
    scan: str
    pattern: str
    kspace: Tensor
    """Fully sampled, ``(coils, H, W)``. The lines are columns."""
    mask: Tensor

    @property
    def name(self) -> str:
        return f"{self.scan}; {self.pattern}"

    @property
    def truth(self) -> Tensor:
        return scans.truth(self.kspace)


def real_scans(part: str) -> dict[str, Tensor]:
    """No person or animal is in both parts. Defaults may be chosen on "tune" alone."""
    if part == "tune":
        chest = mri.to_kspace(scans.read("chest_echoes_a.npy")).mT
        found = {
            "head, sagittal": scans.sagittal(),
            "head, 4 coils": scans.four_coils(),
            "chest A, first echo": chest[0],
            "chest A, last echo": chest[-1],
            "ball, 16 coils": scans.read("ball_16coil.npy"),
            "phantom, 2 coils": scans.read("phantom_2coil.npy"),
            "head, filtered, 4 coils": scans.read("brain_mprage_4coil.npy"),
            "head, noisy": scans.read("brain_measured_twice.npy")[0],
            "pelvis": scans.read("pelvis.npy"),
            "rodent": scans.read("rodent_head.npy"),
        }
    else:
        chest = mri.to_kspace(scans.read("chest_echoes_b.npy")).mT
        chopped = scans.read("phantom_8coil_chopped.npy")
        found = {
            "head, axial": mri.to_kspace(scans.read("brain_32coil_maps.mat", "xGT")),
            "head, 16 coils": scans.read("brain_16coil.npy"),
            "knee": scans.read("knee_fatsat.mat").mT,
            "chest B, first echo": chest[0],
            "chest B, last echo": chest[-1],
            "phantom, 1 coil": scans.read("phantom_1coil.npy"),
            "phantom, 8 coils": chopped * (-1) ** torch.arange(chopped.shape[1])[:, None],
            "eye, 3 coils": scans.read("eye_3coil.npy"),
            "head, low field, T1": scans.read("lowfield_brain_t1.npy"),
            "head, low field, T2": scans.read("lowfield_brain_t2.npy"),
            "head, sagittal T1": scans.read("head_sagittal_t1.npy"),
            "liver": scans.read("liver.npy"),
            "wrist": scans.read("wrist.npy"),
        }
    return {name: k.cfloat().reshape(-1, *k.shape[-2:]).contiguous() for name, k in found.items()}


def patterns(width: int, seed: int) -> dict[str, Tensor]:
    """Variable density; and fastMRI's two kinds, whose centre is 32% of the lines."""
    found = {f"variable density {rate}×": scans.mask_for(width, rate, seed) for rate in (2, 4, 8)}
    for kind, rate in (("random", 4), ("random", 8), ("equispaced", 2), ("equispaced", 4)):
        lines = round(width / rate)
        center = max(round(0.32 * lines), _LEAST_CENTRE)
        found[f"{kind} {rate}×"] = (
            mri.masks.variable_density(width, lines, center=center, power=0, seed=seed)
            if kind == "random"
            else mri.masks.equispaced(width, lines, center=center)
        )
    return found


def cases(part: str) -> Iterator[Case]:
    for seed, (scan, kspace) in enumerate(real_scans(part).items()):
        for pattern, mask in patterns(kspace.shape[-1], seed).items():
            yield Case(scan, pattern, kspace, mask)
