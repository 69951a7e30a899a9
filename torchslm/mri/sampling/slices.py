"""The training slices of a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslm._processes import Processes
from torchslm._tensors import Shape, abs2, add_all, flatten, per_item, ratio, total
from torchslm.callbacks import Callback
from torchslm.model import Term
from torchslm.mri.calibration.preparation import prepare
from torchslm.mri.data.batch import Scans
from torchslm.mri.sampling import scores
from torchslm.mri.scan_model import ScanModel
from torchslm.solvers import DoubleLoop, Posterior
from torchslm.solvers.state import restored, state_of
from torchslm.variances import Sampling

SCORES = ("observed", "error", "information")


@dataclass
class Batch:
    indices: Sequence[int]
    whole: ScanModel
    """With all the samples, of which a fit sees only those chosen so far."""
    terms: list[Term]
    """The prior at the scale of the evidence."""
    energy: Tensor
    """Each slice's ‖u‖², which makes a squared error relative."""
    truth: Tensor | None
    posterior: Posterior | None = None
    doubt: Tensor | None = None
    """The squared error of each pixel at the last fit, observed or expected."""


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
        prior: str,
        score: str,
        processes: Processes,
        callbacks: Sequence[Callback],
    ) -> None:
        if score not in SCORES:
            raise ValueError(f"unknown score {score!r}; choose from {', '.join(map(repr, SCORES))}")
        self.score, self.processes, self.callbacks = score, processes, callbacks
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
                slices = [prepare(stack[index], unrolled, shift) for index in indices]
                whole = ScanModel.of(slices, (len(slices),), prior)
                start = whole.within(known)
                mode, truth = start.mode().mean, None
                if score == "observed":
                    on_grid = whole.scan.trajectory is None
                    truth = whole.encoding(None).adjoint(whole.scan.kspace) if on_grid else mode
                energy = total(abs2(mode), whole.scan.ndim)
                self.batches.append(Batch(indices, whole, start.fitted_terms(mode), energy, truth))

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

    def state(self) -> list[dict[str, Any] | None]:
        """The posteriors, which the next round starts from."""
        return [
            None if batch.posterior is None else state_of(batch.posterior) for batch in self.batches
        ]

    def restore(self, states: list[dict[str, Any] | None], mask: Tensor) -> None:
        """Take up the `state` after a fit to `mask`."""
        for batch, state in zip(self.batches, states, strict=True):
            fit = batch.whole.within(mask)
            if state is not None:
                batch.posterior = restored(fit.model(batch.terms), fit.scan.kspace, state)

    def converged(self) -> bool:
        """Whether every fit since the last call converged, on every process."""
        failed, self._converged = not self._converged, True
        return not bool(self.processes.sum(self.reference + failed))

    def _scores(self, batch: Batch, mask: Tensor, axes: tuple[int, ...]) -> Tensor:
        if self._is_stack:
            for callback in self.callbacks:
                callback.on_slices(batch.indices, sum(len(b.indices) for b in self.batches))
        fit, ndim = batch.whole.within(mask), batch.whole.scan.ndim
        if batch.truth is not None:
            mode = fit.mode(self.callbacks)
            error = (batch.truth.abs() - mode.mean.abs()) * mode.mean.sgn()
            found = scores.observed(batch.whole, mode.mean, error, axes)
            converged, doubt = mode.converged, abs2(error)
        else:
            # A score pools many samples, which averages out the noise of so few draws.
            draws = Sampling(max(8, 2 * fit.scan.coils if len(axes) > 1 else 0), tol=0.03)
            draws = replace(draws, probes=1 if self.callbacks else 0)
            solver = DoubleLoop(variances=draws, tol=0.1, callbacks=self.callbacks)
            batch.posterior = solver(fit.model(batch.terms), fit.scan.kspace, init=batch.posterior)
            found = scores.expected(fit, batch.posterior._covariance, self.score, axes)
            converged, doubt = batch.posterior.converged, batch.posterior.variance
        self._converged = self._converged and converged
        batch.doubt = ratio(doubt, per_item(total(doubt, ndim), ndim))
        found = flatten(found, len(axes))
        return found if self.score == "information" else ratio(found, batch.energy[:, None])
