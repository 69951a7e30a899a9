"""Ways to find the marginal variances and the log determinant of a Gaussian."""

from torchslm.variances.exact import Exact
from torchslm.variances.lanczos import Lanczos
from torchslm.variances.sampling import Sampling

__all__ = ["Exact", "Lanczos", "Sampling"]
