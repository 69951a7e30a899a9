"""The training slices of a design. They are read, fitted and dropped a few at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchslm._utils.processes import Processes
from torchslm._utils.tensors import abs2, add_all, flatten, per_item, ratio, total
from torchslm.callbacks import Callback
from torchslm.mri.calibration.phase import smooth_phase
from torchslm.mri.calibration.preparation import calibrate_all
from torchslm.mri.data.batch import ScanStack
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging import metrics
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.mri.sampling import points, scores
from torchslm.mri.sampling.doubt.base import Doubt
from torchslm.mri.sampling.doubt.gaps import Distances, Gaps
from torchslm.mri.sampling.doubt.rows import ROWS, Rows
from torchslm.mri.sampling.doubt.spectrum import of_lines
from torchslm.mri.sampling.pool import Pool
from torchslm.mri.uncertainty.model import fit_posterior
from torchslm.mri.uncertainty.size import error_power
from torchslm.mri.uncertainty.spectrum import Spectrum

SCORES = ("observed", "error", "information")


@dataclass
class Survey:
    """Sums over the slices under one mask. In double precision their order does not matter."""

    scores: Tensor
    alike: Tensor
    """For points: `points.redundancy`."""
    tally: Tensor
    """The sum of the slices' errors, how many have one, and how many fits did not converge."""
    doubts: list[Doubt] = field(default_factory=list)
    """For lines and readouts: this process's share of the posteriors of a few slices."""

    @property
    def error(self) -> float | None:
        errors, count, _ = self.tally.tolist()
        return errors / count if count else None

    @property
    def converged(self) -> bool:
        return not bool(self.tally[2])


class Training:
    """This process's share of the slices.

    On a grid, the noise, the maps and the phase come from the samples chosen so far, as they would
    in a scan. On a trajectory they come from the whole pool. Masks are in the pool's positions.
    """

    def __init__(
        self,
        stack: ScanStack,
        pool: Pool,
        prior: Prior,
        score: str,
        processes: Processes,
        callbacks: Sequence[Callback],
    ) -> None:
        if score not in SCORES:
            raise ValueError(f"unknown score {score!r}; choose from {', '.join(map(repr, SCORES))}")
        self.score, self.processes, self.callbacks = score, processes, callbacks
        self._stack, self._pool, self._prior = stack, pool, prior
        occupied = stack.occupied()
        self._own = [occupied[position] for position in processes.share(len(occupied))]
        self._places = {index: position for position, index in enumerate(occupied)}
        few = min(len(occupied), ROWS)
        self._witnesses = [occupied[(2 * i + 1) * len(occupied) // (2 * few)] for i in range(few)]
        self.looks_ahead = len(pool.axes) == 1 and score != "information"
        """Whether a survey's `doubts` can stand in for new fits, for a few choices."""
        self._distances = None
        if stack.trajectory is not None and self.looks_ahead:
            self._distances = Distances(stack.trajectory, stack.shape)

    def survey(self, mask: Tensor) -> Survey:
        """Fit each slice to the candidates in `mask`, and score all candidates."""
        window = 2 * points.REACH + 1
        zeros = torch.zeros_like(mask, dtype=torch.float64)
        found = Survey(zeros, zeros.new_zeros(2, window, window), zeros.new_zeros(3))
        with self.processes.together():
            for indices in self._stack.batches(self._own):
                for callback in self.callbacks if len(self._stack) > 1 else ():
                    callback.on_slices(indices, len(self._own))
                self._add(found, indices, mask)
        for sums in (found.scores, found.alike, found.tally):
            self.processes.sum(sums)
        return found

    def worth(self, survey: Survey) -> Tensor:
        """The scores under the survey's `doubts` as they are now, over all processes."""
        parts = [doubt.scores().double() for doubt in survey.doubts]
        return self.processes.sum(add_all([torch.zeros_like(survey.scores), *parts]))

    def _add(self, found: Survey, indices: Sequence[int], mask: Tensor) -> None:
        pool, on_grid = self._pool, self._stack.trajectory is None
        known = pool.spread(pool.unrolled(mask) if on_grid else pool.available)
        slices = calibrate_all(self._stack.take(indices), known, pool.shift)
        whole = CalibratedScan.stack(slices, (len(slices),))
        fit = whole.restricted_to(pool.spread(mask))
        guess = self._prior.estimate(fit, self.callbacks)
        truth = whole.encoding_at(None).adjoint(whole.kspace) if on_grid else None
        if truth is not None:
            found.tally[0] += metrics.error(guess.image, truth).double().sum()
            found.tally[1] += len(indices)
        found.tally[2] += not guess.converged

        for index, scan, image in zip(indices, slices, guess.image, strict=True):
            if self.looks_ahead and (self.score == "error" or index in self._witnesses):
                doubt = self._doubt(index, scan.restricted_to(pool.spread(mask)), image)
                if self.score == "error":
                    found.scores += doubt.scores()
                if index in self._witnesses:
                    found.doubts.append(doubt)
        if self.looks_ahead and self.score == "error":
            return

        if self.score == "observed":
            truth = self._prior.estimate(whole).image if truth is None else truth
            error = (truth.abs() - guess.image.abs()) * guess.image.sgn()
            each, variance = scores.observed(whole, guess.image, error, pool.axes), abs2(error)
        else:
            each, variance = self._from_draws(fit, guess, found)
        each = flatten(each, len(pool.axes)).double()
        if self.score != "information":
            each = ratio(each, total(abs2(guess.image), fit.ndim)[:, None])
        found.scores += each.sum(0).reshape(mask.shape)
        if len(pool.axes) > 1:
            shares = ratio(variance, per_item(total(variance, fit.ndim), fit.ndim))
            maps = fit.phase_corrected(smooth_phase(guess.image, fit.ndim)).maps
            found.alike += points.redundancy(maps, shares).double().sum(0)

    def _doubt(self, index: int, scan: CalibratedScan, image: Tensor) -> Doubt:
        if self._distances is not None:
            return Gaps(scan, image, self._distances)
        # The slices share the rows between them, and each takes other quantiles.
        (axis,), count = self._pool.axes, math.ceil(ROWS / len(self._witnesses))
        offset = (0.5 + 0.618 * self._places[index]) % 1
        levels = (torch.arange(count, device=image.device) + offset) / count
        share = NormalEquations(scan).quadrature_ratio
        missing = self._pool.available & ~scan.sampled.any(-3 - axis)
        return Rows(scan, axis, image, share, of_lines(scan, axis), missing, levels)

    def _from_draws(
        self, fit: CalibratedScan, guess: PriorImage, found: Survey
    ) -> tuple[Tensor, Tensor]:
        """The scores and the pixels' variances under `DoubleLoop`'s posterior."""
        # A score pools many samples, which averages out the noise of so few draws.
        draws = max(8, 2 * fit.coils if len(self._pool.axes) > 1 else 0)
        spectrum = Spectrum(fit)
        power = error_power(spectrum, guess.image, None)
        solved = fit_posterior(fit, guess.image, spectrum.signal, power, draws, self.callbacks)
        turned, posterior = solved.scan, solved.posterior
        found.tally[2] += not posterior.converged
        expected = scores.expected(turned, posterior._covariance, self.score, self._pool.axes)
        return expected, posterior.variance
