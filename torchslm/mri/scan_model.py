"""The sparse linear model of some slices."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslm._tensors import Shape, abs2, add_all, per_item, total
from torchslm.callbacks import Callback
from torchslm.model import SparseLinearModel, Term
from torchslm.mri.calibration.preparation import Prepared
from torchslm.mri.data.scan import Scan, stack_coils
from torchslm.mri.priors.laplace import prior_terms
from torchslm.operators import Coils, LinearOperator
from torchslm.potentials.rescaled import rescaled
from torchslm.solvers import MAP, Estimate

# A misfit is reported if, beyond this many times the noise's power, it is this share of the data.
_NOISE_MARGIN, _UNEXPLAINED = 2, 0.04


@dataclass(frozen=True)
class ScanModel:
    """A batch of `Prepared` slices, and their prior."""

    scan: Scan
    coils: Coils
    factor: Tensor
    noise_std: Tensor
    terms: list[Term]
    """The prior, with its weights in units of the noise."""

    @classmethod
    def of(cls, slices: Sequence[Prepared], batch: Shape, prior: str) -> "ScanModel":
        def stacked(name: str) -> Tensor:
            values = torch.stack([getattr(prepared, name) for prepared in slices])
            return values.reshape((*batch, *values.shape[1:]))

        scan, noise_std = Scan.stack([s.scan for s in slices], batch), stacked("noise_std")
        coils = Coils(stack_coils([s.maps for s in slices], batch), ndim=scan.ndim)
        terms = prior_terms(prior, scan.shape, 1 / noise_std, stacked("has_phase"))
        return cls(scan, coils, stacked("factor"), noise_std, terms)

    def within(self, mask: Tensor) -> "ScanModel":
        return replace(self, scan=self.scan.within(mask))

    def encoding(self, mask: Tensor | None) -> LinearOperator:
        return self.scan.transform(mask) @ self.coils

    def model(self, terms: list[Term]) -> SparseLinearModel:
        noise_std = per_item(self.noise_std, 1 + len(self.scan.samples))
        return SparseLinearModel(self.encoding(self.scan.mask), terms, noise_std)

    def mode(self, callbacks: Sequence[Callback] = ()) -> Estimate:
        """The MAP image. Weights this weak keep it within the noise of the measured samples."""
        return MAP(tol=2e-2, callbacks=callbacks)(self.model(self.terms), self.scan.kspace)

    def check_fit(self, mode: Tensor) -> None:
        """One coil's data can always be fitted. Several coils' cannot, if their maps are wrong."""
        if self.scan.coils == 1:
            return
        y, ndim = self.scan.kspace, 1 + len(self.scan.samples)
        noise = per_item(self.noise_std, ndim)
        misfit = total(abs2((y - self.encoding(self.scan.mask)(mode)) / noise), ndim)
        excess = (misfit - _NOISE_MARGIN * 2 * total(y != 0, ndim)) / total(abs2(y / noise), ndim)
        if bool((excess > _UNEXPLAINED**2).any()):
            warnings.warn(
                f"the model leaves {float(excess.max()) ** 0.5:.0%} of the data unexplained, so "
                "the std may be too small; the maps or the trajectory may be off, or the coil axis "
                "may hold slices",
                stacklevel=2,
            )

    def fitted_terms(self, mode: Tensor) -> list[Term]:
        """The prior at about the scale that the evidence favours, which is where learning starts.

        A Laplace prior expects a penalty of one for each dimension that the data determine. The
        mode is sparser than a typical image, the more so the less was measured.
        """
        rows = 2 * self.scan.share * math.prod(self.scan.shape)
        penalty = add_all(term(mode) for term in self.terms)
        factor = rows / penalty.maximum(rows / 10) * self.scan.share**-0.25
        return [
            term._with(rescaled(term.potential, per_item(factor, len(term._grouping.shape))))
            for term in self.terms
        ]
