"""The four designs: optimised, low-pass, equispaced and variable density."""

from collections.abc import Sequence

import torch
from torch import Tensor

from examples.paper.common import Curves, parse, report
from torchslm import mri
from torchslm.monitor import ProgressBar
from torchslm.mri import masks


def main(argv: Sequence[str] | None = None) -> dict[str, Curves]:
    kspace, arguments = parse(__doc__, argv)
    width, truth = kspace.shape[-1], mri.to_image(kspace)
    center, counts = width // 8, [width * k // 16 for k in (3, 4, 6)]
    plan = mri.design(
        kspace, counts[-1], center, prior="paper", score="information", callbacks=[ProgressBar()]
    )

    def error(mask: Tensor) -> float:
        image = mri.reconstruct(kspace, mask, prior="paper", uncertainty=False).image
        return float(mri.error(image, truth))

    def random(lines: int) -> float:
        draws = (masks.variable_density(width, lines, center=center, seed=s) for s in range(10))
        return sum(map(error, draws)) / 10

    empty = torch.zeros_like(plan.mask)
    errors = {
        "optimised": [error(empty.index_fill(0, plan.order[:n], True)) for n in counts],
        "low-pass": [error(masks.low_pass(width, n)) for n in counts],
        "equispaced": [error(masks.equispaced(width, n, center=center)) for n in counts],
        "variable density": [random(n) for n in counts],
    }
    return report(
        arguments.out / "designs.png", {"error of the MAP image": errors}, "lines", counts
    )


if __name__ == "__main__":
    main()
