"""The paper's own prior."""

from torch import Tensor

from torchslm._utils.tensors import Shape, per_item
from torchslm.model import Term
from torchslm.mri.priors.laplace import LaplacePrior
from torchslm.operators import Differences, Wavelet
from torchslm.potentials import Laplace


class Paper(LaplacePrior):
    def image_terms(self, shape: Shape, scale: Tensor) -> list[Term]:
        return [
            Term(Wavelet(shape), Laplace(per_item(0.07 * scale, len(shape)))),
            Term(Differences(shape), Laplace(per_item(0.04 * scale, 1 + len(shape)))),
        ]
