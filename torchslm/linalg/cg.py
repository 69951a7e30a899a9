"""Preconditioned conjugate gradients for a batch of systems."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm._utils.compiling import hot
from torchslm._utils.tensors import Map, inner, to_pairs

# Asking whether any item is active stalls an accelerator, and spare steps change nothing. It is
# first asked after a few steps, and then when their pace suggests, within these limits.
_FIRST_CHECK, _FEWEST_BETWEEN, _MOST_BETWEEN = 3, 2, 16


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
    active, checks = energy > target, _Checks(energy, target)
    alphas: list[Tensor] = []
    betas: list[Tensor] = []
    for step in range(max_iter):
        if checks.is_finished(step, active, energy):
            break
        product = to_pairs(apply(p), ndim)
        alpha, active = _advance(flat_x, flat_r, flat_p, product, energy, active)
        z = to_pairs(precondition(r), ndim)
        beta, energy, active = _turn(flat_r, z, flat_p, energy, target, active)
        alphas.append(alpha)
        betas.append(beta)
    return Solution(x, energy <= target, len(alphas), initial_norm, alphas, betas)


@hot
def _advance(
    x: Tensor, r: Tensor, p: Tensor, product: Tensor, energy: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """Moves x and r along p, in place. Returns the step's length, and which items go on."""
    curvature = torch.linalg.vecdot(p, product)
    active = active & (curvature > 0)
    alpha = torch.where(active, energy / curvature, 0)
    x.addcmul_(alpha[..., None], p)
    r.addcmul_(alpha[..., None], product, value=-1)
    return alpha, active


@hot
def _turn(
    r: Tensor, z: Tensor, p: Tensor, previous: Tensor, target: Tensor, active: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Makes p the next direction, in place. Returns its share of the last, and the new state."""
    energy = torch.linalg.vecdot(r, z)
    active = active & (energy > target)
    beta = torch.where(active, energy / previous, 0)
    if torch.compiler.is_compiling():
        p.copy_(torch.addcmul(z, beta[..., None], p))
    else:
        torch.addcmul(z, beta[..., None], p, out=p)
    return beta, energy, active


class _Checks:
    """Tells when all items have stopped: at once on a CPU, and with few waits elsewhere."""

    def __init__(self, energy: Tensor, target: Tensor) -> None:
        self._first, self._target, self._next = energy, target, _FIRST_CHECK

    def is_finished(self, step: int, active: Tensor, energy: Tensor) -> bool:
        if active.is_cpu:
            return not bool(active.any())
        if step < self._next:
            return False
        # The steps still to go, for each one so far, if the residual keeps its pace.
        share = (energy / self._target).log() / (self._first / energy).log()
        most = float(share.abs().nan_to_num(_MOST_BETWEEN, _MOST_BETWEEN).where(active, -1).max())
        between = max(math.ceil(step * most), _FEWEST_BETWEEN)
        self._next = step + min(between, step, _MOST_BETWEEN)
        return most < 0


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
