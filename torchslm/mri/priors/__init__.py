"""Priors for images: one in each file, behind the interface in `base`."""

from typing import Any

from torchslm.mri.priors.base import Prior
from torchslm.mri.priors.dual_tree import DualTreeTV
from torchslm.mri.priors.paper import Paper
from torchslm.mri.priors.wavelet_tv import WaveletTV
from torchslm.mri.priors.windows import Windows

_NAMED: dict[str, type[Prior]] = {
    "windows": Windows,
    "wavelet-tv": WaveletTV,
    "dual-tree": DualTreeTV,
    "paper": Paper,
}
NAMES = ("auto", *_NAMED)


def as_prior(prior: Any, ndim: int) -> Prior:
    """What a `prior` argument stands for, for images of `ndim` axes."""
    if hasattr(prior, "_as_prior"):
        return prior._as_prior(ndim)
    if prior == "auto":
        prior = "windows"
    if prior not in _NAMED:
        raise ValueError(f"unknown prior {prior!r}; choose from {', '.join(map(repr, NAMES))}")
    return _NAMED[prior]()
