"""The choice of estimator when the user makes none."""

from typing import Any

from torchslm.model.space import Space
from torchslm.variances.base import Estimator
from torchslm.variances.exact import Exact
from torchslm.variances.sampling import Sampling

LARGEST_EXACT = 1024


def require_estimator(variances: Any) -> None:
    if variances is not None and not isinstance(variances, Estimator):
        raise TypeError(f"variances must be Exact(), Lanczos() or Sampling(), got {variances!r}")


def estimator_for(variances: Estimator | None, space: Space) -> Estimator:
    if variances is not None:
        return variances
    return Exact() if space.size <= LARGEST_EXACT else Sampling()
