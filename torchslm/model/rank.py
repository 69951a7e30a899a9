"""The check that a model has a proper posterior."""

import torch

from torchslm._utils.tensors import (
    abs2,
    add_all,
    inner,
    per_item,
    ratio,
    seeded,
    total,
    white_noise,
)
from torchslm.linalg.cg import conjugate_gradients
from torchslm.model.bases import Waves
from torchslm.model.preconditioner import Preconditioner
from torchslm.model.problem import Problem

SINGULAR = (
    "the precision matrix A is singular: some direction of the unknown is seen neither by the "
    "measurements nor by any term, so its variance is infinite. Add a term that covers it, such "
    "as Term(Identity(shape), Gaussian(tau))"
)


def require_full_rank(problem: Problem) -> None:
    """Raise if X and the terms' operators share a null vector.

    Iterative solvers would not notice: their right-hand sides have no part in that direction. So
    this strips from a random vector all that the operators can see, and tests what is left. Each
    operator is scaled to unit gain, which makes the verdict independent of σ and τ. A null vector
    that hides among very weak directions may be missed.
    """
    if any(site.block.has_full_rank for site in problem.sites):
        return
    space, blocks = problem.space, problem.blocks
    weights = [per_item(ratio(torch.ones_like(b.gain), b.gain), b.ndim) for b in blocks]
    preconditioner = Preconditioner(problem, weights)

    def apply(x: torch.Tensor) -> torch.Tensor:
        return add_all(b.weighted_normal(w, x) for b, w in zip(blocks, weights, strict=True))

    v = space.expand(white_noise(space.shared(1), space.reference, seeded(1)))[0]
    negligible = 1e-6 * inner(v, v, space.ndim) / space.size
    for _ in range(2):
        for _ in range(3):
            solution = conjugate_gradients(
                apply, apply(v), space.ndim, precondition=preconditioner, rtol=1e-4, max_iter=100
            )
            v = v - solution.value
            size = inner(v, v, space.ndim)
            if not bool((size > negligible).any()):
                return
        if isinstance(preconditioner.basis, Waves) or bool(solution.converged.all()):
            break
        # A null vector spoils the trial that chooses the basis, and smooth ones need waves.
        preconditioner = Preconditioner(problem, weights, Waves(space, problem.phase))
    seen = add_all(
        total(w * abs2(b.operator(v)), b.ndim) for b, w in zip(blocks, weights, strict=True)
    )
    if bool(((size > negligible) & (seen <= max(30 * space.eps, 1e-8) ** 2 * size)).any()):
        raise ValueError(SINGULAR)
