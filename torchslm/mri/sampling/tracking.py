"""The fit and the posterior of a scan in progress, which each new readout updates."""

from collections import deque
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchslm._tensors import add_all, ratio
from torchslm.mri.calibration.echo import echo_shift, rolled
from torchslm.mri.calibration.preparation import calibrate
from torchslm.mri.calibration.virtual_coils import mix
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.data.scan import Scan
from torchslm.mri.priors.annealing import anneal, improved
from torchslm.mri.priors.base import Prior
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.sampling.doubt.base import Doubt
from torchslm.mri.sampling.doubt.gaps import Distances, Gaps
from torchslm.mri.sampling.doubt.rows import Rows
from torchslm.mri.sampling.doubt.spectrum import of_lines
from torchslm.mri.sampling.forecast import forecast, surplus

# The noise and the maps are estimated again when the readouts have grown by this factor.
_GROWTH = 1.5
_FIRST_STEPS, _STEPS = 12, 2
# The windows' threshold, over the image's root mean square.
_THRESHOLD = 0.05
# Each round renews one of the rows, in an order that spreads them over the image.
_LEVELS = (1, 9, 5, 13, 3, 11, 7, 15)


class Tracker:
    """Follows one slice whose candidates are lines along `axis`, or a trajectory's readouts.

    With a `prior`, that renews the fit at each calibration. Candidates are numbered as in `given`.
    """

    def __init__(self, given: Scan, axis: int, prior: Prior | None) -> None:
        self._axis, self._prior, self._shift = axis, prior, echo_shift(given)
        self._roll, self._distances = self._shift[axis], None
        self.scan, self._calibrated_at = calibrate(given, given.mask, self._shift), _count(given)
        if self.scan.trajectory is not None:
            self._roll, self._distances = 0, Distances(self.scan.trajectory, given.shape)
        data = Consistency(self.scan)
        self.image = (
            anneal(data, _FIRST_STEPS) * data.scale
            if prior is None
            else prior.estimate(self.scan).image
        )
        self._steps = self._renewed = 0
        self._surplus: Tensor | float = 1.0
        self._doubts: deque[Doubt] = deque(maxlen=len(_LEVELS) if self._distances is None else 1)
        self._renew(data, len(_LEVELS))

    def update(self, given: Scan, added: list[int]) -> None:
        """Take up `given`, which has the candidates `added`. A failure changes nothing."""
        scan, image, recalibrates = self.scan, self.image, self._is_due(given)
        if recalibrates:
            scan = calibrate(given, given.mask, self._shift)
            image = _carried(image, self.scan, scan)
        else:
            assert scan.mixing is not None
            moved = rolled(given, self._shift)
            scan = replace(scan, kspace=mix(scan.mixing, moved.kspace), mask=moved.mask)
        data = Consistency(scan)
        if recalibrates and self._prior is not None:
            image = self._prior.estimate(scan).image
        threshold = torch.full_like(data.noise_std, _THRESHOLD)
        x = data(image / data.scale, threshold)
        for step in range(self._steps, self._steps + _STEPS):
            x = improved(data, x, threshold, step)

        self.scan, self.image, self._steps = scan, x * data.scale, self._steps + _STEPS
        self._calibrated_at = _count(given) if recalibrates else self._calibrated_at
        for candidate in added:
            self._add(self._doubts, candidate)
        self._renew(data, len(added))

    def ahead(self, free: Tensor, count: int) -> list[int]:
        """The best `count` of the `free` candidates, each given those before it."""
        doubts, free, chosen = (
            deepcopy(self._doubts) if count > 1 else self._doubts,
            free.clone(),
            [],
        )
        while True:
            chosen.append(int(self._scores(doubts).masked_fill(~free, -torch.inf).argmax()))
            if len(chosen) == count:
                return chosen
            free[chosen[-1]] = False
            self._add(doubts, chosen[-1])

    def scores(self) -> Tensor:
        return self._scores(self._doubts)

    def error(self) -> Tensor:
        left = add_all(doubt.error() for doubt in self._doubts) / len(self._doubts)
        return forecast(self.scan, self.image, self._share, left, self._surplus)

    def _scores(self, doubts: deque[Doubt]) -> Tensor:
        return add_all(doubt.scores() for doubt in doubts).roll(-self._roll) / len(doubts)

    def _add(self, doubts: deque[Doubt], candidate: int) -> None:
        for doubt in doubts:
            doubt.add((candidate + self._roll) % self.scan.samples[self._axis])

    def _renew(self, data: Consistency, count: int) -> None:
        self._share = share = data.imaginary_share
        if self._distances is not None:
            self._doubts.append(Gaps(self.scan, self.image, self._distances))
            return
        spectrum = of_lines(self.scan, self._axis)
        self._surplus = surplus(spectrum, ~self.scan.taken.any(-3 - self._axis))
        for doubt in self._doubts:
            assert isinstance(doubt, Rows)
            doubt.follow(spectrum)
        for _ in range(min(count, len(_LEVELS))):
            level = share.new_tensor([_LEVELS[self._renewed % len(_LEVELS)] / (2 * len(_LEVELS))])
            self._doubts.append(Rows(self.scan, self._axis, self.image, share, spectrum, level))
            self._renewed += 1

    def _is_due(self, given: Scan) -> bool:
        return _count(given) >= _GROWTH * self._calibrated_at


def _count(scan: Scan) -> int:
    return int(scan.taken.sum())


def _carried(image: Tensor, old: Calibrated, new: Calibrated) -> Tensor:
    """The unknown of the `new` calibration that gives the same images in the scanner's coils."""
    if old.unmixing is None or new.mixing is None:
        return ratio(image * old.factor, new.factor)
    return image * (new.maps.conj() * mix(new.mixing @ old.unmixing, old.maps)).sum(0)
