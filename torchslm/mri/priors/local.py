"""A sparse linear model round an image, with weights that follow its likely error."""

from torch import Tensor

from torchslm.model import Term
from torchslm.mri.calibration.phase import imaginary_share
from torchslm.mri.data.calibrated import Calibrated
from torchslm.operators import Differences, Identity, Imag
from torchslm.potentials import Laplace

# With these weights, an unmeasured sample's variance is about the square of `spread`.
_PIXELS, _DIFFERENCES, _ACROSS = 0.25, 0.5, 0.25
# The terms' posterior variances end near these multiples of their own scales, on any scan. Starting
# there saves an outer iteration.
START_FACTORS = (0.2, 3.0, 0.7)


def local_terms(scan: Calibrated, centre: Tensor, spread: Tensor) -> list[Term]:
    """Laplace terms on u − `centre`, where u is nearly real, for an error of about `spread`.

    The term on differences gives the error a falling spectrum. That on the imaginary part ties a
    line to its mirror image, wherever the scan's phase allows it.
    """
    share = imaginary_share(scan, centre, scan.noise_std)
    weighted = (
        (Identity(scan.shape), _PIXELS / spread, None),
        (Differences(scan.shape), _DIFFERENCES / spread, 0),
        (Imag(scan.shape), _ACROSS * (share**-0.5 - 1).clamp(1e-2, 4) / spread, None),
    )
    # An offset that viewed `centre` as another type could not go through `torch.save`.
    return [Term(op, Laplace(tau), groups, op(centre).contiguous()) for op, tau, groups in weighted]
