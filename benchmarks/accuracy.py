"""Images and error bars on the real scans, beside zero-filling and tuned BART, as Markdown."""

import math
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from statistics import mean

import torch
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude
from scipy.stats import spearmanr
from skimage.metrics import structural_similarity
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks import bart, cases, scans
from torchslm import mri

Row = dict[str, float]
# For each column of the tables: its format, the figure behind it, and how cases are pooled.
Columns = dict[str, tuple[str, str, Callable[[list[float]], float]]]
IMAGES: Columns = {
    "error": (".3f", "error", mean),
    "BART's": (".3f", "BART error", mean),
    "zero-filled": (".3f", "zero-filled error", mean),
    "dB over BART": ("+.2f", "gain", mean),
    "worst over BART": ("+.2f", "gain", min),
    "in tissue": ("+.2f", "tissue gain", mean),
    "worst over zero-filled": ("+.2f", "gain over zero-filled", min),
    "SSIM": (".3f", "SSIM", mean),
    "BART's SSIM": (".3f", "BART SSIM", mean),
}
BARS: Columns = {
    "50%": (".0f", "0.5", mean),
    "90%": (".1f", "0.9", mean),
    "99%": (".1f", "0.99", mean),
    "distance from 90%": (".1f", "miss", mean),
    "lowest at 90%": (".1f", "0.9", min),
    "rank: std": (".2f", "std rank", mean),
    "rank: edge map": (".2f", "edge rank", mean),
}


def tissue(truth: Tensor) -> Tensor:
    return truth > 0.15 * truth.quantile(0.99)


def coverage(result: mri.Reconstruction, truth: Tensor, level: float = 0.9) -> float:
    """The percentage of the tissue's pixels that lie in their interval."""
    low, high = result.interval(level)
    return 100 * float(((low <= truth) & (truth <= high))[tissue(truth)].float().mean())


def measure(case: cases.Case, prior: str) -> Row:
    truth, peer = case.truth, bart.best_image(case.kspace, case.mask)[0]
    result, zero_filled = (
        mri.reconstruct(case.kspace, case.mask, prior=prior),
        scans.truth(case.kspace * case.mask),
    )
    image, inside = result.image.abs(), tissue(truth)

    def gain(other: Tensor, where: Tensor | int = 1) -> float:
        errors = [mri.error(x * where, truth * where) for x in (other, image)]
        return 20 * math.log10(errors[0] / errors[1])

    def ssim(x: Tensor) -> float:
        return structural_similarity(*((y / truth.max()).numpy() for y in (x, truth)), data_range=1)

    def rank(variance: Tensor) -> float:
        blocks = (avg_pool2d(x[None], 8).flatten() for x in (variance, (image - truth) ** 2))
        return spearmanr(*blocks).statistic

    edges = gaussian_filter(gaussian_gradient_magnitude((image / image.max()).numpy(), 1) ** 2, 3)
    row = {str(level): coverage(result, truth, level) for level in (0.5, 0.9, 0.99)}
    row |= {"miss": abs(row["0.9"] - 90), "gain": gain(peer), "tissue gain": gain(peer, inside)}
    row |= {
        "gain over zero-filled": gain(zero_filled),
        "SSIM": ssim(image),
        "BART SSIM": ssim(peer),
    }
    row |= {"std rank": rank(result.std**2), "edge rank": rank(torch.from_numpy(edges))}
    named = {"error": image, "BART error": peer, "zero-filled error": zero_filled}
    return row | {name: float(mri.error(x, truth)) for name, x in named.items()}


def print_table(groups: dict[str, Sequence[Row]], columns: Columns) -> None:
    print("\n| |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for name, rows in groups.items():
        cells = (format(pool([r[key] for r in rows]), form) for form, key, pool in columns.values())
        print("|", " | ".join([name, *cells]), "|")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=cases.PARTS, default="report")
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--by", choices=["scan", "pattern", "name"], default=["scan"], nargs="+")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the model leaves")
    rows = [(case, measure(case, arguments.prior)) for case in cases.cases(arguments.part)]
    groups: dict[str, list[Row]] = {}
    for by in arguments.by:
        for case, row in rows:
            groups.setdefault(getattr(case, by), []).append(row)
    groups["**several coils**"] = [row for case, row in rows if len(case.kspace) > 1]
    groups["**all**"] = [row for _, row in rows]
    print_table(groups, IMAGES)
    print_table(groups, BARS)


if __name__ == "__main__":
    main()
