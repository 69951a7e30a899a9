"""The prior that needs no training: sparse spectra in sliding windows."""

from collections.abc import Sequence

from torchslm.callbacks import Callback
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.base import Guess, Prior
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.priors.corners import with_corners

_STEPS = 32


class Windows(Prior):
    def estimate(self, scan: Calibrated, callbacks: Sequence[Callback] = ()) -> Guess:
        data = Consistency(scan)
        return Guess.of(with_corners(anneal(data, _STEPS, callbacks), data) * data.scale, scan.ndim)
