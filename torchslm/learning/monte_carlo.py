"""Monte Carlo EM, which removes the variational bound's bias from learned values."""

from typing import Any

import torch
from torch import Tensor

from torchslm._utils.tensors import add_all, seeded
from torchslm.learning.blocks import Blocks
from torchslm.model import SparseLinearModel
from torchslm.model.problem import Problem
from torchslm.solvers.gibbs import sweep


def refine(
    blocks: Blocks, model: SparseLinearModel, y: Any, u: Tensor, steps: int, noise: bool
) -> bool:
    """Follow each Gibbs step by an M-step, and keep the average of the second half.

    At the maximum of the true evidence, a draw's misfit is m on average, and its Σ|s|²/γ(|s|²) is
    n. Returns whether every draw was solved for.
    """
    generator, solved, path = seeded(0), True, []
    for _ in range(steps):
        problem = Problem(blocks.applied(model), y)
        u, converged, _ = sweep(problem, problem.squares(u), u, generator)
        solved &= bool(converged.all())
        if blocks.free:
            pull = add_all(
                site.sum(x / site.potential._width(x).gamma.clamp_min(torch.finfo(x.dtype).tiny))
                for site, x in zip(problem.sites, problem.squares(u), strict=True)
            )
            change = blocks.pool(torch.full_like(pull, problem.space.size)) / blocks.pool(pull)
            blocks.factors = [factor * change[..., None] for factor in blocks.factors]
        if noise:
            misfit = blocks.pool(problem.misfit(u))
            blocks.noise_factor = blocks.noise_factor * (misfit / blocks.rows).sqrt()
        path.append([blocks.noise_factor, *blocks.factors])
    means = [
        torch.stack(values).log().mean(0).exp() for values in zip(*path[steps // 2 :], strict=True)
    ]
    blocks.noise_factor, *blocks.factors = means
    return solved
