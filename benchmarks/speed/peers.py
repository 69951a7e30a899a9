"""Error against time, beside BART, SigPy and MRpro."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mrpro
import numpy as np
import sigpy.mri
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import bart, scans
from benchmarks.speed.timing import now, table
from torchslm import MAP, ConvergenceWarning, mri

TITLE = "Error against time"
Method = Callable[[Tensor, Tensor, float, int], Tensor]


def sigpy_app(app: type, kspace: Tensor, mask: Tensor, weight: float, iterations: int) -> Tensor:
    data, options = kspace.numpy()[None], {"max_iter": iterations, "show_pbar": False}
    weights = mask.expand_as(kspace).float().numpy()
    return torch.from_numpy(app(data, np.ones_like(data), weight, weights=weights, **options).run())


def mrpro_tv(kspace: Tensor, mask: Tensor, weight: float, iterations: int) -> Tensor:
    ops = mrpro.operators
    encoding = ops.EinsumOp(mask.cfloat(), "i, ... i -> ... i") @ ops.FastFourierOp(dim=(-2, -1))
    matrix = ops.LinearOperatorMatrix(((encoding,), (ops.FiniteDifferenceOp((-2, -1), "forward"),)))
    parts = ops.functionals.L2NormSquared(target=kspace), ops.functionals.L1Norm(weight=2 * weight)
    start = encoding.adjoint(kspace)
    # Steps in proportion to the sizes of the image and of the dual variables suit it best.
    ratio = 0.1 / weight
    steps = {"primal_stepsize": ratio / 3, "dual_stepsize": 1 / ratio / 3}
    sum_ = ops.ProximableFunctionalSeparableSum(*parts)
    return mrpro.algorithms.optimizers.pdhg(sum_, None, matrix, start, iterations, **steps)[0]


def mrpro_wavelets(kspace: Tensor, mask: Tensor, weight: float, iterations: int) -> Tensor:
    ops = mrpro.operators
    wavelet = ops.WaveletOp(kspace.shape, wavelet_name="sym4", level=4)
    encoding = ops.EinsumOp(mask.cfloat(), "i, ... i -> ... i") @ ops.FastFourierOp(dim=(-2, -1))
    misfit = ops.functionals.L2NormSquared(target=kspace) @ (encoding @ wavelet.H)
    start = wavelet(*encoding.adjoint(kspace))
    found = mrpro.algorithms.optimizers.pgd(
        misfit, ops.functionals.L1Norm(weight=2 * weight), start, 0.5, iterations
    )
    return wavelet.adjoint(*found)[0].detach()


def bart_wavelets(kspace: Tensor, _: Tensor, weight: float, iterations: int) -> Tensor:
    command = f"pics -S -d0 -l1 -r {weight} -i {iterations} kspace maps out"
    return bart.run(command, kspace=kspace, maps=torch.ones_like(kspace))[0]


PEERS: dict[str, Method] = {
    "BART, wavelets": bart_wavelets,
    "SigPy, wavelets": partial(sigpy_app, sigpy.mri.app.L1WaveletRecon),
    "SigPy, total variation": partial(sigpy_app, sigpy.mri.app.TotalVariationRecon),
    "MRpro, wavelets": mrpro_wavelets,
    "MRpro, total variation": mrpro_tv,
}


def section(device: torch.device, out: Path) -> str:
    mask, kspace = scans.benchmark_mask(), scans.sagittal()
    kspace = kspace / scans.truth(kspace).quantile(0.99)
    truth, given = scans.truth(kspace), kspace.to(device)

    def point(job: Callable[[], Tensor]) -> tuple[float, float]:
        started, image = now(), job()
        return now() - started, float(mri.error(image.cpu(), truth))

    def ours(iterations: int) -> Tensor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return MAP(tol=0, max_iter=iterations)(found.model, found.y).mean

    found = mri.reconstruct(given, mask, uncertainty=False)
    default = min(
        point(lambda: mri.reconstruct(given, mask, uncertainty=False).image) for _ in range(3)
    )
    curves = {"torchslm, its solver alone": [point(partial(ours, n)) for n in (1, 2, 4, 8, 16, 32)]}
    rows = [["torchslm, default", f"{default[1]:.4f}", f"{default[0]:.2f}", "1"]]
    for name, method in PEERS.items():
        run = partial(method, kspace * mask, mask)
        weight = bart.best_weight(lambda w, run=run: point(partial(run, w, 100))[1], -8)[1]
        curves[name] = [point(partial(run, weight, n)) for n in (5, 10, 20, 50, 100, 200, 400)]
        goal = max(default[1], 1.002 * min(error for _, error in curves[name]))
        time, error = next(p for p in curves[name] if p[1] <= goal)
        rows.append([name, f"{error:.4f}", f"{time:.2f}", f"{time / default[0]:.1f}"])
    _plot(out / "speed.png", curves, default)
    return f"""\
Each peer's weight is tuned on the truth of the sagittal head, in steps of 2, and then its number of
iterations is varied. The table has its time to our error or, failing that, to within 0.2% of its own
best. Tuning is not counted. Peers run on the CPU.

{table(["method", "error", "seconds", "times ours"], rows)}

![Error against time](speed.png)"""


def _plot(
    path: Path, curves: dict[str, list[tuple[float, float]]], default: tuple[float, float]
) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.plot(*zip(*points, strict=True), marker=".", label=name)
    axes.plot(*default, "k*", markersize=12, label="torchslm, default call")
    axes.set(xscale="log", xlabel="seconds", ylabel="relative error", ylim=(0.118, 0.165))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)
