"""A prior's image, and its image without the hidden samples."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchslm.callbacks import Callback, Step
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.data.host import on_host
from torchslm.mri.priors.base import Guess, Prior
from torchslm.mri.uncertainty.holdout import Trial, hidden_samples


def trial_of(prior: Prior, scan: Calibrated) -> Trial | None:
    """None if the scan has no samples to spare."""
    hidden, fewer = _split(scan)
    return None if fewer is None else Trial(hidden, prior.estimate(fewer).image)


def guess_and_trial(
    prior: Prior, scan: Calibrated, callbacks: Sequence[Callback]
) -> tuple[Guess, Trial | None]:
    """On a GPU the two are one batch, which takes no more launches than one of them."""
    if scan.kspace.is_cpu or scan.joint:
        return prior.estimate(scan, callbacks), trial_of(prior, scan)
    hidden, fewer = _split(scan)
    if fewer is None:
        return prior.estimate(scan, callbacks), None
    if (scan.line_axis(), scan.axis_order()) != (fewer.line_axis(), fewer.axis_order()):
        return prior.estimate(scan, callbacks), Trial(hidden, prior.estimate(fewer).image)
    both = prior.estimate(Calibrated.stack([scan, fewer], (2,)), [*map(_OfFirst, callbacks)])
    return replace(both, image=both.image[0]), Trial(hidden, both.image[1])


def _split(scan: Calibrated) -> tuple[Tensor, Calibrated | None]:
    hidden = hidden_samples(scan)
    return hidden, scan.within(~hidden) if bool(on_host(hidden).any()) else None


class _OfFirst(Callback):
    """Passes on the steps of the first item of a batch."""

    def __init__(self, callback: Callback) -> None:
        self._callback = callback

    def on_step(self, step: Step, estimate: Tensor) -> None:
        self._callback.on_step(replace(step, residual=step.residual[0]), estimate[0])

    def on_end(self) -> None:
        self._callback.on_end()
