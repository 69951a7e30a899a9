"""Image priors, for an image whose smooth phase has been removed."""

from torch import Tensor

from torchslm._tensors import Shape, per_item
from torchslm.model import Term
from torchslm.operators import Differences, Imag, Wavelet
from torchslm.potentials import Laplace


def wavelet_tv(shape: Shape, scale: Tensor, has_phase: Tensor) -> list[Term]:
    """The paper's prior. Its weights are for data in units of the noise, so `scale` is 1/σ."""
    real = scale * (0.1 * has_phase).clamp_min(1e-4)
    return [
        Term(Wavelet(shape), Laplace(per_item(0.07 * scale, 2))),
        Term(Differences(shape), Laplace(per_item(0.04 * scale, 3))),
        Term(Imag(shape), Laplace(per_item(real, 2))),
    ]


PRIORS = {"wavelet-tv": wavelet_tv}


def prior_terms(name: str, shape: Shape, scale: Tensor, has_phase: Tensor) -> list[Term]:
    if name not in PRIORS:
        raise ValueError(f"unknown prior {name!r}; choose from {', '.join(map(repr, PRIORS))}")
    return PRIORS[name](shape, scale, has_phase)
