"""The samples of a scan in progress, with the corrections that `calibrate` would make."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslm.mri.calibration.delays import without_delays
from torchslm.mri.calibration.spikes import without_spikes
from torchslm.mri.data.scan import Scan


@dataclass(frozen=True)
class Corrected:
    """Each spike is reported once, in the round that brings it."""

    scan: Scan
    """Its weights, if it has any, are 0 at the spikes and 1 elsewhere."""
    turns: Tensor | None = None
    """What gradient delays multiply the samples by. They have also moved `scan`'s trajectory."""

    def following(self, given: Scan, anew: bool) -> "Corrected":
        """For the samples `given`. The delays are found `anew`, or kept."""
        spikes = self.scan.weights
        kspace = given.kspace if spikes is None else given.kspace * spikes
        (scan,) = without_spikes([given.with_kspace(kspace)])
        if scan.weights is not None:
            spikes = scan.weights if spikes is None else spikes * scan.weights
        turns, trajectory = self.turns, self.scan.trajectory
        if anew and trajectory is not None:
            found = without_delays(scan.with_kspace(torch.ones_like(kspace[:1])), scan)
            turns, trajectory = found.kspace, found.trajectory
        kspace = scan.kspace if turns is None else scan.kspace * turns
        scan = replace(scan, kspace=kspace, weights=spikes, trajectory=trajectory)
        return Corrected(scan, turns)
