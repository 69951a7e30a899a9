"""Dual-tree wavelets and isotropic total variation."""

from torch import Tensor

from torchslm._utils.tensors import Shape, like, per_item
from torchslm.model import Term
from torchslm.mri.priors.laplace import LaplacePrior
from torchslm.operators import Differences, DualTree
from torchslm.potentials import Laplace


class DualTreeTV(LaplacePrior):
    def image_terms(self, shape: Shape, scale: Tensor) -> list[Term]:
        if len(shape) != 2:
            raise ValueError("the dual-tree prior is for 2-D images; use 'wavelet-tv' for a volume")
        transform = DualTree(shape)
        by_level = 0.06 * 0.8 ** like(transform.level_map(), scale)
        return [
            Term(transform, Laplace(per_item(scale, 1) * by_level), groups=0),
            Term(Differences(shape), Laplace(per_item(0.04 * scale, 2)), groups=0),
        ]
