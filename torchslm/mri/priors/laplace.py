"""Priors of Laplace terms with fixed relative weights. Their image is the MAP estimate."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._tensors import Shape, add_all, like, per_item
from torchslm.callbacks import Callback
from torchslm.learning import learn
from torchslm.model import Term
from torchslm.mri.calibration.phase import imaginary_share
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.base import DRAWS, Guess, Prior, double_loop
from torchslm.mri.priors.consistency import Consistency
from torchslm.operators import Imag
from torchslm.potentials import Laplace
from torchslm.potentials.rescaled import rescaled
from torchslm.solvers import MAP, Posterior

# The weight on Im(u) halves where the scan's `imaginary_share` is this.
_HALVED_AT = 0.08


class LaplacePrior(Prior):
    """A subclass gives the terms on the image. One on its imaginary part is added to them."""

    @abstractmethod
    def image_terms(self, shape: Shape, scale: Tensor) -> list[Term]:
        """The terms for noise of std 1, with all weights multiplied by each item's `scale`."""

    def estimate(self, scan: Calibrated, callbacks: Sequence[Callback] = ()) -> Guess:
        turned = scan.turned(scan.phase)
        mode = MAP(tol=2e-2, callbacks=callbacks)(turned.model(self.weak_terms(turned)), scan.y)
        return Guess(mode.mean * scan.phase, scan.phase, mode.converged)

    def weak_terms(self, scan: Calibrated) -> list[Term]:
        """The terms behind the image: weak enough to keep it within the noise of the samples."""
        data, scale = Consistency(scan), 1 / scan.noise_std
        share = imaginary_share(scan, data.start, data.noise_std.reshape(scan.batch))
        smoothness = per_item(like(scan.has_phase, scale), scan.ndim) / (
            1 + (share / _HALVED_AT) ** 2
        )
        terms = [*self.image_terms(scan.shape, scale), nearly_real(scan.shape, scale, smoothness)]
        # A wavelet's tables are made on the CPU, and would be uploaded in every product.
        return [term.to(scale.device) for term in terms]

    def image_model(self, scan: Calibrated, guess: Guess) -> list[Term]:
        return self.weak_terms(scan)

    def terms(self, scan: Calibrated, guess: Guess, spread: Tensor) -> list[Term]:
        """The prior at about the scale that the evidence favours. It has no use for `spread`.

        A Laplace prior expects a penalty of one for each dimension that the data determine. The
        mode is sparser than a typical image, the more so the less was measured.
        """
        terms, rows = self.weak_terms(scan), 2 * scan.share * scan.pixels
        penalty = add_all(term(guess.turned) for term in terms)
        factor = rows / penalty.maximum(rows / 10) * scan.share**-0.25
        return [
            term._with(rescaled(term.potential, per_item(factor, len(term._grouping.shape))))
            for term in terms
        ]

    def posterior(
        self,
        scan: Calibrated,
        guess: Guess,
        spread: Tensor,
        draws: int,
        callbacks: Sequence[Callback] = (),
    ) -> Posterior:
        """With the prior's overall scale learned from the evidence."""
        start = scan.model(self.terms(scan, guess, spread))
        solver = double_loop(DRAWS, callbacks)
        learned = learn(start, scan.y, noise=False, shared=False, solver=solver, tol=0.1)
        posterior = learned.posterior
        if draws != DRAWS:
            with torch.no_grad():
                posterior = double_loop(draws, callbacks, True)(
                    learned.model, scan.y, init=posterior
                )
        return replace(posterior, converged=posterior.converged and learned.converged)


def nearly_real(shape: Shape, scale: Tensor, smoothness: Tensor) -> Term:
    """The term on Im(u). It is all but free where `smoothness`, which broadcasts over u, is 0."""
    weight = per_item(scale, len(shape)) * (0.1 * smoothness).clamp_min(1e-4)
    return Term(Imag(shape), Laplace(weight))
