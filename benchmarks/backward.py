"""The time and the saved memory of the backward pass, on the sagittal head."""

import warnings
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from benchmarks import scans
from benchmarks.speed.timing import seconds
from torchslm import MAP, ConvergenceWarning, DoubleLoop, SparseLinearModel, mri
from torchslm.nn import Reconstruction
from torchslm.variances import Sampling


def main() -> None:
    kspace, mask = scans.sagittal(), scans.benchmark_mask()
    found = mri.reconstruct(kspace, mask, prior="wavelet-tv", uncertainty=False)
    truth, layer = mri.to_image(kspace).abs(), Reconstruction()
    cheap = Reconstruction(solver=replace(layer.solver, hold_variances=True))

    def through(module: Reconstruction) -> Tensor:
        image, std = module(kspace.clone().requires_grad_(), mask)
        return (((image.abs() - truth) / std).square() / 2 + std.log()).mean()

    def mode() -> Tensor:
        image = MAP(tol=2e-2)(found.model, found.y.clone().requires_grad_()).mean
        return (image.abs() - truth).square().mean()

    jobs = {
        "layer": lambda: through(layer),
        "layer, variances held": lambda: through(cheap),
        "MAP": mode,
    }
    print("| job | forward, s | backward, s | ratio |\n|" + " --- |" * 4)
    for name, job in jobs.items():
        losses: list[Tensor] = []
        pairs = [
            (seconds(lambda: losses.append(job())), seconds(lambda: losses.pop().backward()))  # noqa: B023
            for _ in range(3)
        ]
        forward, backward = map(median, zip(*pairs, strict=True))
        print(f"| {name} | {forward:.2f} | {backward:.2f} | {backward / forward:.2f} |")

    # A tolerance of zero makes each solve use all its iterations, so the problem is cut to 64×64.
    small = mri.reconstruct(
        kspace[96:160, 96:160], scans.mask_for(64, 2, 0), prior="wavelet-tv", uncertainty=False
    )
    for solver in (MAP(tol=0), DoubleLoop(variances=Sampling(8, probes=0), bound="B", tol=0)):
        sizes = [saved(replace(solver, max_iter=n), small.model, small.y) for n in (10, 100)]
        print(type(solver).__name__, *(f"{size} bytes after {n} iterations;" for size, n in sizes))


def saved(solver: MAP | DoubleLoop, model: SparseLinearModel, y: Tensor) -> tuple[int, int]:
    sizes = []
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.nbytes) or t, lambda t: t
    )
    with warnings.catch_warnings(), hooks:
        warnings.simplefilter("ignore", ConvergenceWarning)
        iterations = len(solver(model, y.clone().requires_grad_()).history)
    return sum(sizes), iterations


if __name__ == "__main__":
    main()
