"""How far `DoubleLoop` and `EP` are from the exact posterior of the sagittal head.

The chain takes about six minutes. Name a file as the argument to keep its draws for the next run.
"""

import sys
import time
import warnings
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks import scans
from torchslm import EP, ConvergenceWarning, DoubleLoop, Gibbs, SparseLinearModel, mri
from torchslm.monitor import ProgressBar
from torchslm.solvers.diagnostics import diagnose


def exact_draws(model: SparseLinearModel, y: Tensor, path: Path | None) -> Tensor:
    if path is not None and path.exists():
        return torch.load(path)
    # So short a chain leaves single pixels uncertain, and says so. Only pooled figures are used.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        draws = Gibbs(samples=100, burn_in=25, chains=1, callbacks=[ProgressBar()])(model, y).draws
    if path is not None:
        torch.save(draws, path)
    return draws


def pooled(variance: Tensor) -> Tensor:
    """Means over blocks of 8×8 pixels, which average out the noise of the draws on both sides."""
    return avg_pool2d(variance[None], 8)[0]


def main() -> None:
    kspace = scans.sagittal()
    truth = mri.to_image(kspace)
    result = scans.wavelet_tv_model(kspace, scans.benchmark_mask())
    draws = exact_draws(result.model, result.y, Path(sys.argv[1]) if sys.argv[1:] else None)
    mean, variance = draws.mean((0, 1)), draws.var((0, 1))
    sizes = diagnose(torch.view_as_real(draws).flatten(2))[0]
    print(f"Gibbs: median effective sample size {sizes.median():.0f}, error", end=" ")
    print(f"{mri.error(mean, truth):.4f}, noise in its mean {(1 / sizes).mean().sqrt():.2f} std")
    print("| solver | seconds | variance / exact | worst block | distance of the means | error |")
    print("| --- " * 6 + "|")
    for solver in (DoubleLoop(), EP()):
        started = time.process_time()
        posterior = solver(result.model, result.y)
        seconds = time.process_time() - started
        ratio = (pooled(posterior.variance) / pooled(variance)).flatten()
        distance = ((posterior.mean - mean).abs().square() / variance).mean().sqrt()
        cells = [
            f"`{type(solver).__name__}`" + " (not converged)" * (not posterior.converged),
            f"{seconds:.1f}",
            f"{ratio.median():.2f}",
            f"{ratio[ratio.log().abs().argmax()]:.2f}",
            f"{distance:.2f}",
            f"{mri.error(posterior.mean, truth):.4f}",
        ]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
