"""Image priors, for an image whose smooth phase has been removed.

Weights are for data in units of the noise.
"""

from collections.abc import Callable

from torch import Tensor

from torchslm._tensors import Shape, like, per_item
from torchslm.model import Term
from torchslm.operators import Differences, DualTree, Imag, Wavelet
from torchslm.potentials import Laplace


def _paper(shape: Shape, scale: Tensor) -> list[Term]:
    return [
        Term(Wavelet(shape), Laplace(per_item(0.07 * scale, len(shape)))),
        Term(Differences(shape), Laplace(per_item(0.04 * scale, 1 + len(shape)))),
    ]


def _wavelet_tv(shape: Shape, scale: Tensor) -> list[Term]:
    return [
        Term(Wavelet(shape, "sym4"), Laplace(per_item(0.03 * scale, len(shape)))),
        Term(Differences(shape), Laplace(per_item(0.08 * scale, len(shape))), groups=0),
    ]


def _dual_tree(shape: Shape, scale: Tensor) -> list[Term]:
    if len(shape) != 2:
        raise ValueError("the dual-tree prior is for 2-D images; use 'wavelet-tv' for a volume")
    transform = DualTree(shape)
    by_level = 0.06 * 0.8 ** like(transform.level_map(), scale)
    return [
        Term(transform, Laplace(per_item(scale, 1) * by_level), groups=0),
        Term(Differences(shape), Laplace(per_item(0.04 * scale, 2)), groups=0),
    ]


PRIORS: dict[str, Callable[[Shape, Tensor], list[Term]]] = {
    "wavelet-tv": _wavelet_tv,
    "dual-tree": _dual_tree,
    "paper": _paper,
}


def prior_terms(name: str, shape: Shape, scale: Tensor, has_phase: Tensor) -> list[Term]:
    """`scale` multiplies all weights."""
    terms = [*PRIORS[require_prior(name)](shape, scale), nearly_real(shape, scale, has_phase)]
    # Or the wavelets' tables would be copied to an accelerator in every product.
    return [term.to(scale.device) for term in terms]


def nearly_real(shape: Shape, scale: Tensor, has_phase: Tensor) -> Term:
    """The term on Im(u), which is left all but free where there is no phase estimate."""
    weight = scale * (0.1 * like(has_phase, scale)).clamp_min(1e-4)
    return Term(Imag(shape), Laplace(per_item(weight, len(shape))))


def require_prior(name: str) -> str:
    if name not in PRIORS:
        raise ValueError(f"unknown prior {name!r}; choose from {', '.join(map(repr, PRIORS))}")
    return name
