"""An image and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchslm._tensors import per_item
from torchslm.callbacks import Callback
from torchslm.learning import learn
from torchslm.model import SparseLinearModel
from torchslm.mri.calibration import calibrated_std
from torchslm.mri.scan import measured
from torchslm.mri.scan_model import ScanModel
from torchslm.solvers import DoubleLoop, Posterior
from torchslm.solvers.results import normal_quantile
from torchslm.variances import Sampling


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """Images are ``(..., H, W)``, in the data's own units."""

    image: Tensor
    """The best point estimate: complex, with its phase."""
    std: Tensor | None
    """The calibrated standard deviation of the image's magnitude; None without `uncertainty`."""
    noise_std: Tensor
    """The noise per real component, for each slice."""
    converged: bool
    phase: Tensor = field(repr=False)
    """The smooth phase that `model` takes out: its unknown is u = image / phase, nearly real."""
    model: SparseLinearModel = field(repr=False)
    """The model behind `posterior`, or behind `image` without `uncertainty`. Its y is k-space."""
    posterior: Posterior | None = field(repr=False)
    """The model's own posterior of u, not calibrated."""

    def interval(self, level: float = 0.9, *, factor: float = 1.0) -> tuple[Tensor, Tensor]:
        """Where each pixel's magnitude would lie in a fully sampled scan, noise included.

        `factor` widens it, as `conformal_factor` finds.
        """
        reach = factor * normal_quantile(level) * self._spread()
        return (self.image.abs() - reach).clamp_min(0), self.image.abs() + reach

    def _spread(self) -> Tensor:
        if self.std is None:
            raise ValueError("this reconstruction has no std; it was made with uncertainty=False")
        return self.std.hypot(per_item(self.noise_std, 2))


@torch.no_grad()
def reconstruct(
    kspace: Any,
    mask: Any = None,
    maps: Any = None,
    noise_std: Any = None,
    prior: str = "wavelet-tv",
    uncertainty: bool = True,
    *,
    callbacks: Sequence[Callback] = (),
) -> Reconstruction:
    """Reconstruct undersampled Cartesian k-space. Only the samples inside the mask are read.

    Args:
        kspace: centred, ``(H, W)`` or ``(..., 1, H, W)``.
        mask: broadcasts against `kspace`, so ``(W,)`` selects columns. By default it is the samples
            that are not zero.
        maps: must be None, as only single-coil data is supported.
        noise_std: per real component; estimated by default.
        prior: "wavelet-tv", "dual-tree", or "paper" for the paper's own terms and weights.
        uncertainty: whether to find `std` as well as the image, which is the same either way.
        callbacks: told of the solvers' iterations.

    >>> kspace = torch.randn(16, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    >>> reconstruct(kspace, torch.arange(16) > 3).std.shape
    torch.Size([16, 16])
    """
    if maps is not None:
        raise ValueError("only single-coil data is supported, so maps must be None")
    fit = ScanModel.of(measured(kspace, mask), noise_std, prior)
    mode = fit.mode(callbacks=callbacks)
    model, posterior, std, converged = fit.model(fit.terms), None, None, mode.converged
    if uncertainty:
        # The scale is a sum over all pixels, so a few rough draws are enough to learn it.
        rough = DoubleLoop(variances=Sampling(8, tol=0.03), tol=0.1, callbacks=callbacks)
        start, y = fit.model(fit.fitted_terms(mode.mean)), fit.scan.kspace
        learned = learn(start, y, noise=False, shared=False, solver=rough, tol=0.1)
        solver = DoubleLoop(variances=Sampling(), tol=0.07, callbacks=callbacks)
        model, posterior = learned.model, solver(learned.model, y, init=learned.posterior)
        std = calibrated_std(fit, mode.mean, posterior)
        converged = converged and learned.converged and posterior.converged
    return Reconstruction(
        image=fit.phase * mode.mean,
        std=std,
        noise_std=fit.noise_std,
        converged=converged,
        phase=fit.phase,
        model=model,
        posterior=posterior,
    )
