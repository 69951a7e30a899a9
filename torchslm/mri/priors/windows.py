"""The prior that needs no training: sparse spectra in sliding windows."""

from collections.abc import Sequence

from torchslm.callbacks import Callback
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.base import Guess, Prior
from torchslm.mri.priors.consistency import Consistency

_STEPS = 32


class Windows(Prior):
    def estimate(self, scan: Calibrated, callbacks: Sequence[Callback] = ()) -> Guess:
        data = Consistency(scan)
        return Guess.of(anneal(data, _STEPS, callbacks) * data.scale, scan.ndim)
