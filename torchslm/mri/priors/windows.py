"""The prior that needs no training: sparse spectra in sliding windows."""

from collections.abc import Sequence

from torchslm.callbacks import Callback
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.priors.corners import with_corners
from torchslm.mri.priors.data_consistency import NormalEquations

# Coils on a trajectory make each step dear, and need fewer for the same error.
_STEPS, _STEPS_WITH_COILS_OFF_GRID = 32, 24


class Windows(Prior):
    def estimate(self, scan: CalibratedScan, callbacks: Sequence[Callback] = ()) -> PriorImage:
        data = NormalEquations(scan)
        is_dear = scan.trajectory is not None and scan.coils > 1
        image = anneal(data, _STEPS_WITH_COILS_OFF_GRID if is_dear else _STEPS, callbacks)
        image = with_corners(image, data) * data.scale
        return PriorImage(image)
