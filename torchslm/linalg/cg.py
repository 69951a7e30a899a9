"""Preconditioned conjugate gradients for a batch of systems."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._tensors import inner, to_pairs

Map = Callable[[Tensor], Tensor]

# Asking whether any item is active stalls an accelerator, and spare steps change nothing.
CHECK_EVERY = {"cpu": 1, "other": 5}


@dataclass(frozen=True)
class Solution:
    value: Tensor
    converged: Tensor
    """For each item. False after a breakdown, or if the steps ran out."""
    steps: int
    initial_norm: Tensor
    """The size √(rᵀM⁻¹r) of each item's first residual."""
    alphas: list[Tensor]
    """Each step's length, and zero for an item that had stopped."""
    betas: list[Tensor]


def conjugate_gradients(
    apply: Map,
    rhs: Tensor,
    ndim: int,
    *,
    precondition: Map,
    rtol: float = 0.0,
    atol: Tensor | float = 0.0,
    max_iter: int,
) -> Solution:
    """Solve A x = `rhs` from x = 0, for A symmetric positive definite under Re⟨a, b⟩.

    The last `ndim` axes are one system. Each stops by itself, once √(rᵀM⁻¹r) is within `atol` or
    within `rtol` of its first value, so no item's answer depends on the others.
    """
    r = rhs.clone(memory_format=torch.contiguous_format)
    x = torch.zeros_like(r)
    p = precondition(r).clone(memory_format=torch.contiguous_format)
    # Real views: updates in place, and none of the cost of complex arithmetic.
    flat_x, flat_r, flat_p = (to_pairs(v, ndim) for v in (x, r, p))
    energy = inner(r, p, ndim)
    initial_norm = energy.sqrt()
    target = (rtol * initial_norm).clamp_min(atol).square()
    active = energy > target
    stride = CHECK_EVERY.get(rhs.device.type, CHECK_EVERY["other"])
    alphas: list[Tensor] = []
    betas: list[Tensor] = []
    for step in range(max_iter):
        if step % stride == 0 and not bool(active.any()):
            break
        product = to_pairs(apply(p), ndim)
        curvature = torch.linalg.vecdot(flat_p, product)
        active = active & (curvature > 0)
        alpha = torch.where(active, energy / curvature, 0)
        flat_x.addcmul_(alpha[..., None], flat_p)
        flat_r.addcmul_(alpha[..., None], product, value=-1)
        z = to_pairs(precondition(r), ndim)
        previous, energy = energy, torch.linalg.vecdot(flat_r, z)
        active = active & (energy > target)
        beta = torch.where(active, energy / previous, 0)
        torch.addcmul(z, beta[..., None], flat_p, out=flat_p)
        alphas.append(alpha)
        betas.append(beta)
    return Solution(x, energy <= target, len(alphas), initial_norm, alphas, betas)


def log_quadrature(solution: Solution) -> Tensor:
    """vᵀ log(M^(−1/2) A M^(−1/2)) v for each right-hand side M^(1/2) v, by Gauss quadrature.

    The step lengths of conjugate gradients hold the Lanczos matrix, so this costs no products.
    """
    alpha, beta = torch.stack(solution.alphas, -1), torch.stack(solution.betas, -1)
    # Steps after an item stopped become a separate identity block, which gets no weight.
    pivot = torch.where(alpha > 0, 1 / alpha, 1)
    diagonal = pivot + torch.nn.functional.pad((beta * pivot)[..., :-1], (1, 0))
    below = (beta.sqrt() * pivot)[..., :-1]
    nodes, vectors = torch.linalg.eigh(diagonal.diag_embed() + below.diag_embed(-1))
    nodes = nodes.maximum(torch.finfo(nodes.dtype).eps * nodes[..., -1:])
    return solution.initial_norm.square() * (vectors[..., 0, :].square() * nodes.log()).sum(-1)
