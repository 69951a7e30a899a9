"""Wavelets and isotropic total variation."""

from torch import Tensor

from torchslm._utils.tensors import Shape, per_item
from torchslm.model import Term
from torchslm.mri.priors.laplace import LaplacePrior
from torchslm.operators import Differences, Wavelet
from torchslm.potentials import Laplace


class WaveletTV(LaplacePrior):
    def image_terms(self, shape: Shape, scale: Tensor) -> list[Term]:
        return [
            Term(Wavelet(shape, "sym4"), Laplace(per_item(0.03 * scale, len(shape)))),
            Term(Differences(shape), Laplace(per_item(0.08 * scale, len(shape))), groups=0),
        ]
