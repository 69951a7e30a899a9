"""The Lanczos approximation of an inverse."""

from collections.abc import Callable

import torch
from torch import Tensor


def inverse_factor(
    apply: Callable[[Tensor], Tensor], fresh: Callable[[], Tensor], steps: int
) -> tuple[Tensor, Tensor]:
    """V = Q L⁻ᵀ and log|T|, where QᵀAQ = T = L Lᵀ after `steps` Lanczos steps.

    V Vᵀ rises to A⁻¹ with the steps. Vectors are real and flat, ``(..., n)``, and V is returned as
    ``(..., steps, n)``. `fresh` draws a start vector, and a new one whenever the Krylov space is
    exhausted. A matrix that is not positive definite gives a log|T| that is not finite.
    """
    q = _normalised(fresh())
    basis = q.new_empty(*q.shape[:-1], steps, q.shape[-1])
    eps = torch.finfo(q.dtype).eps
    diagonal, below = [], [q.new_zeros(*q.shape[:-1], 1)]
    for k in range(steps):
        basis[..., k, :] = q
        product = apply(q)
        alpha = torch.linalg.vecdot(q, product)[..., None]
        diagonal.append((alpha - below[k].square()).sqrt())
        if k + 1 == steps:
            break
        # In units of alpha, so that squares stay in range.
        w = product / alpha - q
        if k:
            w -= below[k] * diagonal[k - 1] / alpha * basis[..., k - 1, :]
        w = _orthogonalised(w, basis[..., : k + 1, :])
        beta = w.norm(dim=-1, keepdim=True)
        exhausted = beta <= 10 * eps
        if bool(exhausted.any()):
            w = torch.where(exhausted, _orthogonalised(fresh(), basis[..., : k + 1, :]), w)
        q = _normalised(w)
        below.append(torch.where(exhausted, 0, beta * alpha) / diagonal[k])

    for k in range(steps):
        if k:
            basis[..., k, :] -= below[k] * basis[..., k - 1, :]
        basis[..., k, :] /= diagonal[k]
    return basis, 2 * torch.cat(diagonal, -1).log().sum(-1)


def _normalised(w: Tensor) -> Tensor:
    return w / w.norm(dim=-1, keepdim=True)


def _orthogonalised(w: Tensor, basis: Tensor) -> Tensor:
    """Gram-Schmidt against all earlier vectors, repeated if it cancelled much of `w`."""
    for _ in range(3):
        before = w.norm(dim=-1)
        w = w - (w[..., None, :] @ basis.mT @ basis)[..., 0, :]
        if bool((w.norm(dim=-1) >= 0.7 * before).all()):
            break
    return w
