"""An image and its uncertainty."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchslm._autocast import full_precision
from torchslm._checkpoints import Checkpoints
from torchslm._checks import count
from torchslm._processes import Processes
from torchslm._tensors import Shape, per_item
from torchslm.callbacks import Callback
from torchslm.learning import learn
from torchslm.model import SparseLinearModel
from torchslm.mri.calibration.preparation import prepare
from torchslm.mri.data.batch import Scans
from torchslm.mri.scan_model import ScanModel
from torchslm.mri.uncertainty.std import calibrated_std
from torchslm.solvers import DoubleLoop, Posterior
from torchslm.solvers.reporting import require_callbacks
from torchslm.solvers.results import normal_quantile
from torchslm.variances import Sampling

# The scale is a sum over all pixels, and the std a local mean, so both need few draws.
_DRAWS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """Images are ``(..., H, W)`` or ``(..., D, H, W)``, in the data's own units.

    `model`, `y` and `posterior` take far more memory than the images, so they are kept only for a
    single slice or volume. For a stack they are None.
    """

    image: Tensor
    """The best point estimate: complex, with its phase."""
    std: Tensor | None
    """The calibrated standard deviation of the image's magnitude; None without `uncertainty`."""
    noise_std: Tensor
    """The noise per real component, for each slice."""
    converged: bool
    factor: Tensor = field(repr=False)
    """image = factor · u, where u is the nearly real unknown of `model`.

    It is the image's smooth phase. Its size is 1, unless coils were whitened or `maps` do not have
    unit norm.
    """
    model: SparseLinearModel | None = field(default=None, repr=False)
    """The model behind `posterior`, or behind `image` without `uncertainty`."""
    y: Tensor | None = field(default=None, repr=False)
    """The data of `model`: the k-space of its virtual coils, with the echo in the centre."""
    posterior: Posterior | None = field(default=None, repr=False)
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
        noise = per_item(self.noise_std, self.image.ndim - self.noise_std.ndim)
        return self.std.hypot(noise * self.factor.abs())


@torch.no_grad()
@full_precision()
def reconstruct(
    kspace: Any,
    mask: Any = None,
    maps: Any = None,
    noise_std: Any = None,
    prior: str = "wavelet-tv",
    uncertainty: bool = True,
    *,
    draws: int = _DRAWS,
    volume: bool = False,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    noise_scan: Any = None,
    virtual_coils: int | None = None,
    distributed: bool = False,
    checkpoints: str | os.PathLike[str] | None = None,
    callbacks: Sequence[Callback] = (),
) -> Reconstruction:
    """Reconstruct undersampled k-space. Only the samples inside the mask are read.

    Args:
        kspace: centred, ``(H, W)`` or ``(..., coils, H, W)``. Leading axes are separate slices,
            which are solved a few at a time.
        mask: broadcasts against `kspace`, so ``(W,)`` selects columns. By default it is the samples
            that are not zero.
        maps: the coils' sensitivities, ``(..., coils, H, W)``. By default ESPIRiT finds them from
            the measured centre, and the image has the units of the root sum of squares.
        noise_std: per real component; estimated by default.
        prior: "wavelet-tv", "dual-tree", or "paper" for the paper's own terms and weights.
        uncertainty: whether to find `std` as well as the image, which is the same either way.
        draws: behind `std` and `posterior`. Their random error falls as 1/√draws.
        volume: the last three axes are one 3-D scan, ``(D, H, W)`` or ``(..., coils, D, H, W)``.
        trajectory: ``(*samples, 2 or 3)``, in cycles per pixel, as for `NUFFT`. `kspace` is then
            ``samples`` or ``(..., coils, *samples)``.
        shape: the image's, for data with a trajectory.
        noise_scan: ``(coils, samples)`` of noise alone, for whitening and the noise level.
        virtual_coils: how many to keep; by default enough for 99.9% of the signal's energy.
        distributed: share the slices among the processes of `torch.distributed`. Each process
            passes the same arguments, and gets the whole result.
        checkpoints: a folder that keeps a stack's finished slices. The same call takes them up.
        callbacks: told of each batch of slices, and of the solvers' iterations.

    >>> kspace = torch.randn(16, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    >>> reconstruct(kspace, torch.arange(16) > 3).std.shape
    torch.Size([16, 16])
    """
    require_callbacks(callbacks)
    stack = Scans.of(
        kspace,
        mask,
        maps=maps,
        noise_std=noise_std,
        noise_scan=noise_scan,
        virtual_coils=virtual_coils,
        volume=volume,
        trajectory=trajectory,
        shape=shape,
    )
    draws = count(draws, "draws", 2) if uncertainty else 0
    kept = Checkpoints(
        checkpoints if len(stack) > 1 else None, [*vars(stack).values(), prior, draws]
    )
    return _solve_stack(stack, prior, draws, Processes.of(distributed), kept, callbacks)


def _solve_stack(
    stack: Scans,
    prior: str,
    draws: int,
    processes: Processes,
    kept: Checkpoints,
    callbacks: Sequence[Callback] = (),
) -> Reconstruction:
    occupied = stack.occupied()
    if len(stack) == 1:
        return _solve(stack, [0], stack.batch, prior, draws, callbacks)

    shape, real = (len(stack), *stack.shape), stack.kspace.real
    fields = {name: stack.kspace.new_zeros(shape) for name in ("image", "factor")}
    fields |= {"noise_std": real.new_zeros(len(stack))}
    fields |= {"std": real.new_zeros(shape)} if draws else {}
    failures = real.new_zeros(())
    own = [occupied[position] for position in processes.share(len(occupied))]
    with processes.together():
        for indices in stack.batches(own):
            for callback in callbacks:
                callback.on_slices(indices, len(own))
            name = "slices-" + "-".join(map(str, (indices[0], indices[-1], len(indices))))
            if kept.has(name):
                part = kept.load(name, real.device)
            else:
                part = vars(_solve(stack, indices, (len(indices),), prior, draws, callbacks))
                part = {key: part[key] for key in (*fields, "converged")}
                kept.save(name, part)
            for key, values in fields.items():
                values[list(indices)] = part[key]
            failures += not part["converged"]
    whole: dict[str, Any] = {"std": None} | {
        name: processes.sum(values).reshape(*stack.batch, *values.shape[1:])
        for name, values in fields.items()
    }
    return Reconstruction(converged=not bool(processes.sum(failures)), **whole)


def _solve(
    stack: Scans,
    indices: Sequence[int],
    batch: Shape,
    prior: str,
    draws: int,
    callbacks: Sequence[Callback],
) -> Reconstruction:
    fit = ScanModel.of([prepare(stack[index]) for index in indices], batch, prior)
    mode, y = fit.mode(callbacks), fit.scan.kspace
    fit.check_fit(mode.mean)
    result = Reconstruction(
        image=fit.factor * mode.mean,
        std=None,
        noise_std=fit.noise_std,
        converged=mode.converged,
        factor=fit.factor,
        y=y,
    )
    if not draws:
        return replace(result, model=fit.model(fit.terms))
    # φ is worth a solve of its own only if someone is watching.
    variances = Sampling(_DRAWS, tol=0.03, probes=1 if callbacks else 0)
    solver = DoubleLoop(variances=variances, tol=0.1, callbacks=callbacks)
    start = fit.model(fit.fitted_terms(mode.mean))
    learned = learn(start, y, noise=False, shared=False, solver=solver, tol=0.1)
    posterior = learned.posterior
    if draws != _DRAWS:
        solver = replace(solver, variances=replace(variances, draws=draws, tol=0.01), tol=0.07)
        posterior = solver(learned.model, y, init=posterior)
    return replace(
        result,
        std=fit.factor.abs() * calibrated_std(fit, mode.mean, posterior),
        converged=mode.converged and learned.converged and posterior.converged,
        model=learned.model,
        posterior=posterior,
    )
