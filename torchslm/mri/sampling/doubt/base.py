"""What a design asks of a posterior, and the variances that all of them start from."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchslm._utils.tensors import abs2
from torchslm.mri.imaging.smoothing import blur

# A fit is smoother than the truth, so the contrast of its detail is raised to this power.
_CONTRAST = 1.3
_FLOOR = 0.01


class Doubt(ABC):
    """One slice's posterior covariance. Squared errors are relative to the image's energy.

    A Gaussian's covariance depends on where the samples lie and not on their values, so `after`
    needs no data, and can look ahead.
    """

    @abstractmethod
    def scores(self) -> Tensor:
        """For each candidate, the fall in the magnitude's squared error if it is measured next."""

    @abstractmethod
    def after(self, candidate: int) -> "Doubt":
        """The posterior once a candidate is measured."""

    @abstractmethod
    def error(self) -> Tensor:
        """The squared error that is left, without the noise of the missing samples."""


def local_variance(detail: Tensor, maps: Tensor) -> Tensor:
    """The variances of a sparse model's coefficients, with mean 1, from their fitted values.

    Where the coils' `maps` are zero, so is the image, and there is nothing to learn.
    """
    variance = blur(abs2(detail), 1.0, detail.ndim).clamp_min(0)
    variance = (variance / variance.mean().clamp_min(1e-30)) ** _CONTRAST
    variance = (variance / variance.mean().clamp_min(1e-30) + _FLOOR) * maps.any(0)
    return variance / variance.mean()
