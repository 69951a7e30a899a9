"""The training slices of a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslm._processes import Processes
from torchslm._tensors import Shape, abs2, add_all, flatten, per_item, ratio, total
from torchslm.callbacks import Callback
from torchslm.model import Term
from torchslm.mri import metrics
from torchslm.mri.calibration.preparation import calibrate
from torchslm.mri.data.batch import Scans
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.base import Prior, double_loop, start_at
from torchslm.mri.priors.laplace import LaplacePrior
from torchslm.mri.sampling import scores
from torchslm.mri.uncertainty.std import ErrorModel
from torchslm.solvers import Posterior
from torchslm.solvers.state import restored, state_of

SCORES = ("observed", "error", "information")


@dataclass
class Batch:
    indices: Sequence[int]
    whole: Calibrated
    """With all the samples, of which a fit sees only those chosen so far."""
    energy: Tensor
    """Each slice's ‖u‖², which makes a squared error relative."""
    truth: Tensor | None
    """The fully sampled u. Only the score "observed" depends on it."""
    terms: list[Term] | None
    """The prior at the scale of the evidence, if its terms do not follow the image."""
    maps: Tensor
    """The coils' maps, times the smooth phase of the last fit."""
    posterior: Posterior | None = None
    doubt: Tensor | None = None
    """The squared error of each pixel at the last fit, observed or expected."""
    errors: Tensor | None = None
    """Each slice's relative error at the last fit, if there is a truth."""


class Training:
    """This process's share of the slices, each with a fit that follows the design.

    The noise, the maps and the phase come from the samples in `known`, as they would in a scan.
    `shift` rolls k-space so that its echo is in the centre; all other masks are for rolled data.
    """

    def __init__(
        self,
        stack: Scans,
        known: Tensor,
        shift: Shape,
        prior: Prior,
        score: str,
        processes: Processes,
        callbacks: Sequence[Callback],
    ) -> None:
        if score not in SCORES:
            raise ValueError(f"unknown score {score!r}; choose from {', '.join(map(repr, SCORES))}")
        self.score, self.processes, self.callbacks = score, processes, callbacks
        self.prior = prior
        self.reference = stack.kspace.real.new_zeros((), dtype=torch.float64)
        self.batches: list[Batch] = []
        self._converged, self._is_stack = True, len(stack) > 1
        unrolled = (
            known.roll([-step for step in shift], list(range(-len(shift), 0)))
            if any(shift)
            else known
        )
        occupied = stack.occupied()
        with processes.together():
            for indices in stack.batches([occupied[i] for i in processes.share(len(occupied))]):
                slices = [calibrate(stack[index], unrolled, shift) for index in indices]
                whole = Calibrated.stack(slices, (len(slices),))
                self.batches.append(self._start(indices, whole, known))

    def _start(self, indices: Sequence[int], whole: Calibrated, known: Tensor) -> Batch:
        start, truth, terms = whole.within(known), None, None
        guess = self.prior.estimate(start)
        if whole.trajectory is None:
            truth = whole.encoding_at(None).adjoint(whole.kspace)
        elif self.score == "observed":
            truth = guess.image
        turned = start.turned(guess.phase)
        if self.score != "observed" and isinstance(self.prior, LaplacePrior):
            terms = self.prior.terms(turned, guess, start.noise_std)
        energy = total(abs2(guess.image), whole.ndim)
        return Batch(indices, whole, energy, truth, terms, turned.maps)

    def scores(self, mask: Tensor, axes: tuple[int, ...]) -> Tensor:
        """Refit each slice to the samples in `mask`, and sum the scores of the candidates.

        A candidate is all the samples at one index along `axes`, which are counted from the end.
        """
        sizes = tuple(mask.shape[axis] for axis in axes)
        return self.sum(lambda b: self._scores(b, mask, axes), (math.prod(sizes),)).reshape(sizes)

    def sum(self, of: Callable[[Batch], Tensor], shape: Shape) -> Tensor:
        """Add up one value of `shape` for each slice, over all processes.

        In double precision the order of the slices does not matter.
        """
        with self.processes.together():
            parts = [of(batch).double().sum(0) for batch in self.batches]
        return self.processes.sum(add_all([self.reference.new_zeros(shape), *parts]))

    def error(self) -> float | None:
        """The mean error of the last fits, over all processes."""

        def summed(batch: Batch) -> Tensor:
            errors = self.reference.new_zeros(0) if batch.errors is None else batch.errors
            return torch.stack([errors, torch.ones_like(errors)], 1)

        errors, count = self.sum(summed, (2,)).tolist()
        return errors / count if count else None

    def state(self) -> list[dict[str, Any] | None]:
        """The posteriors, which the next round starts from."""
        return [
            None if batch.terms is None or batch.posterior is None else state_of(batch.posterior)
            for batch in self.batches
        ]

    def restore(self, states: list[dict[str, Any] | None], mask: Tensor) -> None:
        """Take up the `state` after a fit to `mask`."""
        for batch, state in zip(self.batches, states, strict=True):
            fit = batch.whole.within(mask).turned(batch.whole.phase)
            if state is not None and batch.terms is not None:
                batch.posterior = restored(fit.model(batch.terms), fit.y, state)

    def converged(self) -> bool:
        """Whether every fit since the last call converged, on every process."""
        failed, self._converged = not self._converged, True
        return not bool(self.processes.sum(self.reference + failed))

    def _scores(self, batch: Batch, mask: Tensor, axes: tuple[int, ...]) -> Tensor:
        if self._is_stack:
            for callback in self.callbacks:
                callback.on_slices(batch.indices, sum(len(b.indices) for b in self.batches))
        fit, ndim = batch.whole.within(mask), batch.whole.ndim
        if self.score == "observed":
            assert batch.truth is not None
            guess = self.prior.estimate(fit, self.callbacks)
            error = (batch.truth.abs() - guess.image.abs()) * guess.image.sgn()
            found = scores.observed(batch.whole, guess.image, error, axes)
            converged, doubt, image = guess.converged, abs2(error), guess.image
            fit = fit.turned(guess.phase)
        else:
            fit, posterior = self._posterior(batch, fit, axes)
            found = scores.expected(fit, posterior._covariance, self.score, axes)
            converged, doubt, image = posterior.converged, posterior.variance, posterior.mean
        batch.maps = fit.maps
        if batch.truth is not None and fit.trajectory is None:
            batch.errors = metrics.error(image, batch.truth)
        self._converged = self._converged and converged
        batch.doubt = ratio(doubt, per_item(total(doubt, ndim), ndim))
        found = flatten(found, len(axes))
        return found if self.score == "information" else ratio(found, batch.energy[:, None])

    def _posterior(
        self, batch: Batch, fit: Calibrated, axes: tuple[int, ...]
    ) -> tuple[Calibrated, Posterior]:
        """The fit turned by its smooth phase, and the posterior of that."""
        # A score pools many samples, which averages out the noise of so few draws.
        draws = max(8, 2 * fit.coils if len(axes) > 1 else 0)
        solver = double_loop(draws, self.callbacks)
        if batch.terms is not None:
            fit = fit.turned(fit.phase)
            batch.posterior = solver(fit.model(batch.terms), fit.y, init=batch.posterior)
            return fit, batch.posterior
        guess = self.prior.estimate(fit)
        turned, spread = fit.turned(guess.phase), ErrorModel(fit, guess).spread
        model = turned.model(self.prior.terms(turned, guess, spread))
        return turned, solver(model, fit.y, init=start_at(guess.turned))
