"""The sparse linear model of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchslm._checks import require_positive
from torchslm._tensors import add_all, as_tensor, like, per_item
from torchslm.callbacks import Callback
from torchslm.model import SparseLinearModel, Term
from torchslm.mri.noise import estimate_noise
from torchslm.mri.phase import estimate_phase
from torchslm.mri.priors import prior_terms
from torchslm.mri.scan import Scan
from torchslm.operators import Diagonal, Fourier, LinearOperator
from torchslm.potentials.rescaled import rescaled
from torchslm.solvers import MAP, Estimate


@dataclass(frozen=True)
class ScanModel:
    """k-space = mask · F(phase · u) + noise, so that the unknown u is nearly real."""

    scan: Scan
    noise_std: Tensor
    phase: Tensor
    terms: list[Term]
    """The prior, with its weights in units of the noise."""

    @classmethod
    def of(cls, scan: Scan, noise_std: Any, prior: str) -> "ScanModel":
        noise = estimate_noise(scan) if noise_std is None else _given_noise(noise_std, scan)
        phase, has_phase = estimate_phase(scan)
        return cls(scan, noise, phase, prior_terms(prior, scan.shape, 1 / noise, has_phase))

    def encoding(self, mask: Tensor | None) -> LinearOperator:
        return Fourier(self.scan.shape, mask) @ Diagonal(self.phase, shape=self.scan.shape)

    def model(self, terms: list[Term]) -> SparseLinearModel:
        encoding = self.encoding(self.scan.mask)
        return SparseLinearModel(encoding, terms, per_item(self.noise_std, 2))

    def mode(self, callbacks: Sequence[Callback] = ()) -> Estimate:
        """The MAP image. Weights this weak keep it within the noise of the measured samples."""
        return MAP(tol=2e-2, callbacks=callbacks)(self.model(self.terms), self.scan.kspace)

    def fitted_terms(self, mode: Tensor) -> list[Term]:
        """The prior at about the scale that the evidence favours, which is where learning starts.

        A Laplace prior expects a penalty of one for each dimension that the data determine. The
        mode is sparser than a typical image, the more so the less was measured.
        """
        rows = 2 * self.scan.share * self.scan.shape[0] * self.scan.shape[1]
        penalty = add_all(term(mode) for term in self.terms)
        factor = rows / penalty.maximum(rows / 10) * self.scan.share**-0.25
        return [
            term._with(rescaled(term.potential, per_item(factor, len(term._grouping.shape))))
            for term in self.terms
        ]


def _given_noise(noise_std: Any, scan: Scan) -> Tensor:
    noise = like(as_tensor(noise_std), scan.kspace)
    require_positive(noise, "noise_std")
    if noise.numel() == 1:
        return noise.reshape(()).expand(scan.batch)
    if noise.shape != scan.batch:
        raise ValueError(f"noise_std must be a number or have shape {scan.batch}, one for a slice")
    return noise
