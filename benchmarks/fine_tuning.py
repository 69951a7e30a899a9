"""Fine-tuning the learned prior on one chest's four echoes, and testing on the other chest's."""

import os
import tempfile
from pathlib import Path
from statistics import mean

from benchmarks import cases, scans
from torchslm import cli, mri


def error(prior: str | Path, pattern: str) -> float:
    echoes = mri.to_kspace(scans.read("chest_echoes_b.npy").cfloat()).mT[:, None]
    mask = cases.patterns(echoes.shape[-1], 0)[pattern]
    image = mri.reconstruct(echoes, mask, prior=prior, uncertainty=False).image
    return mean(mri.error(image, mri.to_image(echoes[:, 0])).tolist())


def main() -> None:
    chest = Path(os.environ["TORCHSLM_DATA"]) / "mri/chest_echoes_a.npy"
    flags = "--image --axes slice,row,col --line-axis row --hold-out 0 --steps 200".split()
    with tempfile.TemporaryDirectory() as folder:
        if cli.main(["train", str(chest), *flags, "--out", folder]):
            raise SystemExit(1)
        for pattern in ("variable density 4×", "random 4×", "random 8×"):
            before, after = (error(p, pattern) for p in ("learned", Path(folder) / "prior.pt"))
            print(f"{pattern}: {before:.4f} to {after:.4f}")


if __name__ == "__main__":
    main()
