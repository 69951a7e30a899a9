"""Priors of Laplace terms with fixed relative weights. Their image is the MAP estimate."""

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchslm._utils.tensors import Shape, like, per_item
from torchslm.callbacks import Callback
from torchslm.model import Term
from torchslm.mri.calibration.phase import quadrature_ratio
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.operators import Imag
from torchslm.potentials import Laplace
from torchslm.solvers import MAP

# The weight on Im(u) halves where the scan's `quadrature_ratio` is this.
_HALVED_AT = 0.08


class LaplacePrior(Prior):
    """A subclass gives the terms on the image. One on its imaginary part is added to them."""

    @abstractmethod
    def image_terms(self, shape: Shape, scale: Tensor) -> list[Term]:
        """The terms for noise of std 1, with all weights multiplied by each item's `scale`."""

    def estimate(self, scan: CalibratedScan, callbacks: Sequence[Callback] = ()) -> PriorImage:
        turned = scan.phase_corrected(scan.phase)
        mode = MAP(tol=2e-2, callbacks=callbacks)(turned.model(self.weak_terms(turned)), scan.y)
        return PriorImage(mode.mean * scan.phase, mode.converged)

    def weak_terms(self, scan: CalibratedScan) -> list[Term]:
        """The terms behind the image: weak enough to keep it within the noise of the samples."""
        data, scale = NormalEquations(scan), 1 / scan.noise_std
        share = quadrature_ratio(scan, data.start, data.noise_std.reshape(scan.batch))
        smoothness = per_item(like(scan.has_phase, scale), scan.ndim) / (
            1 + (share / _HALVED_AT) ** 2
        )
        terms = [*self.image_terms(scan.shape, scale), nearly_real(scan.shape, scale, smoothness)]
        # A wavelet's tables are made on the CPU, and would be uploaded in every product.
        return [term.to(scale.device) for term in terms]

    def phase(self, scan: CalibratedScan, image: Tensor) -> Tensor:
        return scan.phase

    def terms(self, scan: CalibratedScan, image: Tensor) -> list[Term]:
        return self.weak_terms(scan)


def nearly_real(shape: Shape, scale: Tensor, smoothness: Tensor) -> Term:
    """The term on Im(u). It is all but free where `smoothness`, which broadcasts over u, is 0."""
    weight = per_item(scale, len(shape)) * (0.1 * smoothness).clamp_min(1e-4)
    return Term(Imag(shape), Laplace(weight))
