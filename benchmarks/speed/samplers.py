"""The time to a std map, beside Markov chains and the paper's own recipe."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import deepinv
import torch
from torch import Tensor

from benchmarks import scans
from benchmarks.speed.timing import now, seconds, std_error, table, typical
from torchslm import ConvergenceWarning, DoubleLoop, mri
from torchslm._utils.tensors import seeded
from torchslm.adapters.deepinv import Operator, to_mask
from torchslm.model.problem import Problem
from torchslm.solvers.gibbs import sweep
from torchslm.variances import Lanczos

TITLE = "Beside other ways to a std"
_GOAL, _CHAIN_SECONDS = 0.1, 60


def langevin(kind: str, result: mri.Reconstruction, mask: Tensor) -> Iterator[Tensor]:
    """deepinv's chain under total variation, in units of the noise, from our MAP image."""
    shape, noise = result.image.shape, float(result.noise_std)
    physics = deepinv.physics.MRI(to_mask(mask, shape), device=result.image.device)
    convert = Operator(physics, shape)
    x = convert.to_deepinv(result.image[None] / noise)
    y, tau = physics.A(x), noise * sum(float(t.potential.tau) for t in result.model.terms[:2])
    # A Moreau envelope as wide as the noise is the usual choice. Both steps are near their limits.
    denoiser = deepinv.models.TVDenoiser(n_it_max=3, tau=0.35, rho=1.0)
    prior = deepinv.optim.ScorePrior(lambda u, _: denoiser(u, tau))
    settings = {"alpha": 1.0, "sigma": 1.0}
    if kind == "ULA":
        iterator = deepinv.sampling.ULAIterator(settings | {"step_size": 0.9}, clip=None)
    else:
        settings |= {"step_size": 70.0, "inner_iter": 10, "eta": 0.05}
        iterator = deepinv.sampling.SKRockIterator(settings, clip=None)
    state, fidelity = {"x": x}, deepinv.optim.L2(sigma=1.0)
    while True:
        state = iterator(state, y, physics, fidelity, prior, 0)
        yield convert.from_deepinv(state["x"])[0]


def gibbs(result: mri.Reconstruction) -> Iterator[Tensor]:
    problem, generator = Problem(result.model, result.y), seeded(0)
    u = result.posterior.sample(1)[0]
    while True:
        u = sweep(problem, problem.squares(u), u, generator)[0]
        yield u


@torch.no_grad()
def progress(chain: Iterator[Tensor]) -> list[tuple[float, float]]:
    """Times, and the error then of the std so far, against that of the whole run."""
    started, marks, count, first, second = now(), [], 0, 0, 0
    for u in chain:
        count, first, second = count + 1, first + u.cdouble(), second + u.cdouble().abs() ** 2
        elapsed = now() - started
        if count > 1 and (not marks or elapsed > min(1.1 * marks[-1][0], _CHAIN_SECONDS)):
            marks.append((elapsed, ((second - first.abs() ** 2 / count) / (count - 1)).sqrt()))
        if elapsed > _CHAIN_SECONDS:
            break
    # Any later, and the run would be too much of its own reference.
    return [(t, std_error(std, marks[-1][1])) for t, std in marks if t < _CHAIN_SECONDS / 4]


def reached(errors: list[tuple[float, float]], goal: float, ours: float) -> str:
    time = next((t for t, error in errors if error <= goal), None)
    over, time = ("over ", errors[-1][0]) if time is None else ("", time)
    return f"{over}{time:.1f} s, {time / ours:.0f} times ours"


def section(device: torch.device, _: Path) -> str:
    full, mask = scans.sagittal().to(device), scans.benchmark_mask()
    solve = partial(mri.reconstruct, full, mask, prior="wavelet-tv")
    result, ours = solve(), typical(solve)
    noise = std_error(result.std, solve(draws=256).std)
    rows, result = [], scans.wavelet_tv_model(full, mask)
    chains = {f"deepinv, {kind}": langevin(kind, result, mask) for kind in ("ULA", "SK-ROCK")}
    for name, chain in (chains | {"our `Gibbs`": gibbs(result)}).items():
        errors = progress(chain)
        rows.append([name, *(reached(errors, goal, ours) for goal in (_GOAL, noise))])

    paper = mri.reconstruct(full, mask, prior="paper", uncertainty=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        solver = DoubleLoop(variances=Lanczos(750), tol=0.1, max_iter=2)
        lanczos = seconds(lambda: solver(paper.model, paper.y))
    return f"""\
With `prior="wavelet-tv"`, our image and std take {ours:.2f} s, with a median error of {noise:.1%}; that std
is smoothed over a few pixels, and the chains' are not. Each chain runs for {_CHAIN_SECONDS} s on the sagittal head, from our own
solution and with no burn-in, and its std so far is compared with the whole run's. "Over" means that
it had not got there by a quarter of the run. deepinv's chains have no clipping, and its total
variation with our learned weight.

{table(["chain", f"to an error of {_GOAL:.0%}", "to our error"], rows)}

The paper's recipe, two outer iterations with `Lanczos(750)`, takes {lanczos:.0f} s through our code. That
is **{lanczos / ours:.0f}** times as long."""
