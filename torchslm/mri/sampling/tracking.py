"""The fit and the posterior of a scan in progress, which each new readout updates."""

from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._utils.tensors import add_all, ratio
from torchslm.mri.calibration.echo import echo_shift, rolled
from torchslm.mri.calibration.preparation import calibrate
from torchslm.mri.calibration.virtual_coils import mix
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.scan import Scan
from torchslm.mri.priors.annealing import anneal, improved
from torchslm.mri.priors.base import Prior
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.mri.sampling.doubt.base import Doubt
from torchslm.mri.sampling.doubt.gaps import Distances, Gaps
from torchslm.mri.sampling.doubt.rows import Rows
from torchslm.mri.sampling.doubt.spectrum import of_lines
from torchslm.mri.sampling.forecast import forecast, surplus
from torchslm.mri.sampling.incoming import Corrected

# The noise and the maps are estimated again when the readouts have grown by this factor.
_GROWTH = 1.5
_FIRST_STEPS, _STEPS = 12, 2
# The windows' threshold, over the image's root mean square.
_THRESHOLD = 0.05
# Each round renews one of the rows, in an order that spreads them over the image.
_LEVELS = (1, 9, 5, 13, 3, 11, 7, 15)


class Tracker:
    """Follows one slice whose candidates are lines along `axis`, or a trajectory's readouts.

    With a `prior`, that renews the fit at each calibration. Candidates are numbered as in `given`,
    and those that are not `available` count as padding.
    """

    def __init__(self, given: Scan, axis: int, available: Tensor, prior: Prior | None) -> None:
        self._corrected = Corrected(given).following(given, anew=True)
        given = self._corrected.scan
        self._axis, self._prior, self._shift = axis, prior, echo_shift(given)
        self._roll, self._distances = self._shift[axis], None
        self.scan, self._calibrated_at = calibrate(given, given.mask, self._shift), _count(given)
        if self.scan.trajectory is not None:
            self._roll, self._distances = 0, Distances(self.scan.trajectory, given.shape)
        self._available = available.roll(self._roll)
        data = NormalEquations(self.scan)
        self.image = (
            anneal(data, _FIRST_STEPS) * data.scale
            if prior is None
            else prior.estimate(self.scan).image
        )
        self._steps = self._renewed = 0
        self._surplus: Tensor | float = 1.0
        self._doubts: list[Doubt] = []
        self._renew(data, len(_LEVELS))

    def following(self, given: Scan, added: list[int]) -> "Tracker":
        """A tracker for `given`, which has the candidates `added`. This one stays as it is."""
        new, is_due = copy(self), _count(given) >= _GROWTH * self._calibrated_at
        new._corrected = self._corrected.following(given, anew=is_due)
        given, image = new._corrected.scan, self.image
        if is_due:
            new.scan, new._calibrated_at = calibrate(given, given.mask, self._shift), _count(given)
            image = _carried(image, self.scan, new.scan)
            image = image if self._prior is None else self._prior.estimate(new.scan).image
        else:
            assert self.scan.mixing is not None
            moved = rolled(given, self._shift)
            kspace = mix(self.scan.mixing, moved.kspace)
            new.scan = replace(self.scan, kspace=kspace, mask=moved.mask, weights=moved.weights)

        data, new._steps = NormalEquations(new.scan), self._steps + _STEPS
        threshold = torch.full_like(data.noise_std, _THRESHOLD)
        x = data(image / data.scale, threshold)
        for step in range(self._steps, new._steps):
            x = improved(data, x, threshold, step)
        new.image = x * data.scale
        # The oldest rows are about to be replaced.
        new._doubts = self._doubts[len(added) :]
        for candidate in added:
            new._doubts = self._after(new._doubts, candidate)
        new._renew(data, len(self._doubts) - len(new._doubts))
        return new

    def ahead(self, free: Tensor, count: int) -> list[int]:
        """The best `count` of the `free` candidates, each given those before it."""
        doubts, free, chosen = self._doubts, free.clone(), []
        while True:
            chosen.append(int(self._scores(doubts).masked_fill(~free, -torch.inf).argmax()))
            if len(chosen) == count:
                return chosen
            free[chosen[-1]] = False
            doubts = self._after(doubts, chosen[-1])

    def scores(self) -> Tensor:
        return self._scores(self._doubts)

    def error(self) -> Tensor:
        scan, left = self.scan, add_all(d.error() for d in self._doubts) / len(self._doubts)
        missing = 1 - scan.sampled_fraction
        if scan.trajectory is None:
            missing = (
                scan.sampled_fraction
                * self._missing().sum()
                / scan.sampled.any(-3 - self._axis).sum()
            )
        return forecast(scan, self.image, self._share, left, self._surplus, missing)

    def _missing(self) -> Tensor:
        return self._available & ~self.scan.sampled.any(-3 - self._axis)

    def _scores(self, doubts: list[Doubt]) -> Tensor:
        return add_all(doubt.scores() for doubt in doubts).roll(-self._roll) / len(doubts)

    def _after(self, doubts: list[Doubt], candidate: int) -> list[Doubt]:
        place = (candidate + self._roll) % self.scan.samples[self._axis]
        return [doubt.after(place) for doubt in doubts]

    def _renew(self, data: NormalEquations, count: int) -> None:
        self._share = share = data.quadrature_ratio
        if self._distances is not None:
            self._doubts = [Gaps(self.scan, self.image, self._distances)]
            return
        spectrum, missing = of_lines(self.scan, self._axis), self._missing()
        self._surplus = surplus(spectrum, missing)
        self._doubts = [d.following(spectrum) for d in self._doubts if isinstance(d, Rows)]
        for turn in range(self._renewed, self._renewed + count):
            level = share.new_tensor([_LEVELS[turn % len(_LEVELS)] / (2 * len(_LEVELS))])
            rows = Rows(self.scan, self._axis, self.image, share, spectrum, missing, level)
            self._doubts.append(rows)
        self._renewed += count


def _count(scan: Scan) -> int:
    return int(scan.sampled.sum())


def _carried(image: Tensor, old: CalibratedScan, new: CalibratedScan) -> Tensor:
    """The unknown of the `new` calibration that gives the same images in the scanner's coils."""
    if old.unmixing is None or new.mixing is None:
        return ratio(image * old.factor, new.factor)
    return image * (new.maps.conj() * mix(new.mixing @ old.unmixing, old.maps)).sum(0)
