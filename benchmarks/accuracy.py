"""Image error beside tuned BART, and the coverage of the error bars, as a Markdown table."""

import math
from argparse import ArgumentParser
from collections.abc import Iterator
from statistics import mean

from scipy.stats import pearsonr, spearmanr
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks import bart, scans
from torchslm import mri

COLUMNS = {
    "BART error": ".4f",
    "default, dB": "+.2f",
    "dual-tree, dB": "+.2f",
    "coverage, %": ".1f",
    "rank correlation": ".2f",
    "linear correlation": ".2f",
}


def cases(masks: str) -> Iterator[tuple[str, Tensor, Tensor]]:
    for seed, (name, kspace) in enumerate(scans.single_coil_scans().items()):
        width = kspace.shape[-1]
        for rate in (4, 8):
            if masks == "uniform":
                lines, center = round(width / rate), round(0.32 * width / rate)
                mask = mri.masks.variable_density(width, lines, center=center, power=0, seed=seed)
            elif (name, rate) == ("sagittal head", 4):
                mask = scans.benchmark_mask()
            else:
                mask = scans.mask_for(width, rate, seed)
            yield f"{name}, {rate}×", kspace, mask


def measure(kspace: Tensor, mask: Tensor) -> list[float]:
    truth, (peer, _) = mri.to_image(kspace).abs(), bart.tuned(kspace, mask)
    result = mri.reconstruct(kspace, mask)
    dual_tree = mri.reconstruct(kspace, mask, prior="dual-tree", uncertainty=False)
    gains = [20 * math.log10(peer / mri.error(r.image, truth)) for r in (result, dual_tree)]
    error = (result.image.abs() - truth).abs()
    blocks = [avg_pool2d(x[None] ** 2, 8).flatten().numpy() for x in (result.std, error)]
    correlations = spearmanr(*blocks).statistic, pearsonr(*blocks).statistic
    return [peer, *gains, coverage(result, truth), *correlations]


def coverage(result: mri.Reconstruction, truth: Tensor) -> float:
    """The percentage of the head's pixels that lie in their 90% interval."""
    reach = 1.645 * (result.std**2 + result.noise_std**2).sqrt()
    covered = (result.image.abs() - truth).abs() <= reach
    return 100 * float(covered[truth > 0.15 * truth.quantile(0.99)].float().mean())


def print_row(name: str, values: list[float]) -> None:
    cells = (format(value, form) for value, form in zip(values, COLUMNS.values(), strict=True))
    print("|", " | ".join([name, *cells]), "|", flush=True)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--masks", choices=["variable", "uniform"], default="variable")
    parser.add_argument("--cases", type=int, help="stop after this many")
    arguments = parser.parse_args()
    print("| case |", " | ".join(COLUMNS), "|\n|" + " --- |" * (len(COLUMNS) + 1))
    rows = []
    for name, kspace, mask in list(cases(arguments.masks))[: arguments.cases]:
        rows.append(measure(kspace, mask))
        print_row(name, rows[-1])
    print_row("**mean**", [mean(map(float, column)) for column in zip(*rows, strict=True)])


if __name__ == "__main__":
    main()
