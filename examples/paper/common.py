"""The paper's set-up, for any fully sampled single-coil slice."""

import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchslm import ConvergenceWarning, DoubleLoop, Posterior, SparseLinearModel, mri
from torchslm.callbacks import Callback, Iteration
from torchslm.io import read_array

Curves = dict[str, list[float]]


class Data(NamedTuple):
    y: Tensor
    truth: Tensor


def parse(description: str | None, argv: Sequence[str] | None) -> tuple[Tensor, Namespace]:
    parser = ArgumentParser(description=description)
    parser.add_argument("scan", type=Path, help="fully sampled k-space, as .npy or .mat")
    parser.add_argument("--key", help="the variable to read")
    parser.add_argument("--image", action="store_true", help="the array is an image")
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    data = (
        read_array(arguments.scan, key=arguments.key).squeeze().to(arguments.device, torch.cfloat)
    )
    return mri.to_kspace(data) if arguments.image else data, arguments


def paper_model(kspace: Tensor, share: float = 0.25) -> tuple[SparseLinearModel, Data]:
    """The paper's prior, with a `share` of the lines: half in the centre, and half at random."""
    width = kspace.shape[-1]
    lines = round(share * width)
    mask = mri.masks.variable_density(width, lines, center=lines // 2)
    result = mri.reconstruct(kspace, mask, prior="paper", uncertainty=False)
    return result.model, Data(result.y, mri.to_image(kspace))


class Errors(Callback):
    def __init__(self, truth: Tensor) -> None:
        self.truth, self.values = truth, []

    def on_iteration(self, iteration: Iteration, mean: Tensor, variance: Tensor) -> None:
        self.values.append(float(mri.error(mean, self.truth)))


def iterate(
    model: SparseLinearModel,
    data: Data,
    count: int,
    init: Posterior | None = None,
    **options: Any,
) -> tuple[Posterior, list[float]]:
    """At most `count` outer iterations, and the posterior mean's error after each."""
    errors = Errors(data.truth)
    solver = DoubleLoop(max_iter=count, tol=1e-2, callbacks=[errors], **options)
    with warnings.catch_warnings():
        # Stopping early is the point here.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solver(model, data.y, init=init), errors.values


def report(
    path: Path, panels: dict[str, Curves], label: str = "outer iteration", x: Sequence[int] = ()
) -> dict[str, Curves]:
    """Print and plot named curves, with one panel for each quantity."""
    figure = Figure(figsize=(5 * len(panels), 4), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        print(title)
        for name, values in curves.items():
            print(f"  {name:24}", *(f"{value:.4g}" for value in values))
            axes.plot(x or range(1, len(values) + 1), values, marker="o", label=name)
        axes.set(title=title, xlabel=label)
        axes.legend()
    figure.savefig(path)
    return panels
