"""An image and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchslm._checks import require_positive
from torchslm._tensors import abs2, as_tensor, like, per_item
from torchslm.callbacks import Callback
from torchslm.model import SparseLinearModel
from torchslm.mri.noise import estimate_noise
from torchslm.mri.phase import estimate_phase
from torchslm.mri.priors import prior_terms
from torchslm.mri.scan import Scan, measured
from torchslm.operators import Diagonal, Fourier
from torchslm.solvers import MAP, DoubleLoop, Posterior
from torchslm.variances import Sampling
from torchslm.variances.sampling import Draws


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """Images are ``(..., H, W)``, in the data's own units."""

    image: Tensor
    """The best point estimate: complex, with its phase."""
    std: Tensor | None
    """The standard deviation of the image's magnitude; None without `uncertainty`."""
    noise_std: Tensor
    """The noise per real component, for each slice."""
    converged: bool
    posterior: Posterior | None = field(repr=False)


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
        maps: must be None.
        noise_std: per real component; estimated by default.
        prior: "wavelet-tv" is the paper's.
        uncertainty: whether to find `std` as well as the image.
        callbacks: told of the solvers' iterations.

    >>> kspace = torch.randn(16, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    >>> reconstruct(kspace, torch.arange(16) > 3).std.shape
    torch.Size([16, 16])
    """
    if maps is not None:
        raise ValueError("only single-coil data is supported, so maps must be None")
    scan = measured(kspace, mask)
    noise = estimate_noise(scan) if noise_std is None else _given_noise(noise_std, scan)
    phase, has_phase = estimate_phase(scan)
    encoding = Fourier(scan.shape, scan.mask) @ Diagonal(phase, shape=scan.shape)
    terms = prior_terms(prior, scan.shape, 1 / noise, has_phase)
    model = SparseLinearModel(encoding, terms, per_item(noise, 2))
    mode = MAP(tol=1e-2, callbacks=callbacks)(model, scan.kspace)
    posterior = None
    if uncertainty:
        solver = DoubleLoop(variances=Sampling(), tol=0.05, callbacks=callbacks)
        posterior = solver(model, scan.kspace)
    return Reconstruction(
        image=scan.restore(phase * mode.mean),
        std=None if posterior is None else scan.restore(_magnitude_std(posterior)),
        noise_std=scan.restore(noise),
        converged=mode.converged and (posterior is None or posterior.converged),
        posterior=posterior,
    )


def _magnitude_std(posterior: Posterior) -> Tensor:
    """The spread of |u| over the posterior's own draws and their mirror images."""
    covariance = posterior._covariance
    assert isinstance(covariance, Draws)
    mean, size = posterior.mean, posterior.mean.abs()
    first, second = torch.zeros_like(size), torch.zeros_like(size)
    for draws in covariance.chunks:
        for u in (mean + draws, mean - draws):
            deviation = abs2(u).sqrt_().sub_(size)
            first += deviation.sum(0) / (2 * covariance.rank)
            second += deviation.square_().sum(0) / (2 * covariance.rank)
    return (second - first.square()).clamp_min(0).sqrt()


def _given_noise(noise_std: Any, scan: Scan) -> Tensor:
    noise = like(as_tensor(noise_std), scan.kspace)
    require_positive(noise, "noise_std")
    if noise.numel() != 1 and noise.shape != scan.batch:
        raise ValueError(f"noise_std must be a number or have shape {scan.batch}, one for a slice")
    return noise.flatten().expand(len(scan.kspace))
