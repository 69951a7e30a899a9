"""The 4-coil brain beside `bart ecalib` and a tuned `pics`, as a Markdown table."""

import math

from benchmarks import bart, scans
from benchmarks.accuracy import coverage
from torchslm import mri


def main() -> None:
    kspace = scans.four_coils()
    truth = scans.truth(kspace)
    masks = {
        "variable density, 4×": scans.mask_for(256, 4, 1),
        "variable density, 8×": scans.mask_for(256, 8, 1),
        "equispaced, 4×": mri.masks.equispaced(256, 64, center=20),
        "equispaced, 8×": mri.masks.equispaced(256, 32, center=12),
    }
    print("| mask | BART error | our error | dB | coverage, % |\n|" + " --- |" * 5)
    for name, mask in masks.items():
        maps = (bart.ecalib(kspace * mask, crop) for crop in (0.8, 0))
        peer = min(bart.tuned(kspace, mask, each)[0] for each in maps)
        result = mri.reconstruct(kspace, mask)
        error = float(mri.error(result.image, truth))
        gain, covered = 20 * math.log10(peer / error), coverage(result, truth)
        print(f"| {name} | {peer:.4f} | {error:.4f} | {gain:+.2f} | {covered:.1f} |", flush=True)


if __name__ == "__main__":
    main()
