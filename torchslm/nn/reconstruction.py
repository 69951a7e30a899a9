"""The posterior of an MRI scan, as a layer."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._autocast import full_precision
from torchslm._checks import require_positive
from torchslm._module import Module
from torchslm._tensors import add_all, as_float, like, per_item, ratio
from torchslm.model import SparseLinearModel, Term
from torchslm.mri.priors.laplace import PRIORS, nearly_real, require_prior
from torchslm.mri.smoothing import smooth
from torchslm.nn.filters import FilterPrior
from torchslm.nn.measurements import Measurements
from torchslm.operators import DualTree, Wavelet
from torchslm.potentials import Laplace
from torchslm.solvers import DoubleLoop
from torchslm.variances import Sampling


class Reconstruction(Module):
    """The posterior mean of 2-D Cartesian k-space, and the std of its magnitude.

    Both are differentiable in every argument and in the layer's own parameters: a log factor on
    each term of the prior, one on the noise level, one on the std, and a `FilterPrior`'s filters.
    The prior's overall scale comes from the zero-filled image, so the layer needs no training.

    Args:
        prior: a name, as in `mri.reconstruct`, or a `FilterPrior`.
        solver: by default 8 draws and a tolerance of 0.1, which is about the draws' own error.

    >>> kspace = torch.randn(2, 1, 16, 16, 2, generator=torch.Generator().manual_seed(0))
    >>> image, std = Reconstruction()(kspace, (torch.arange(16) > 3).reshape(1, 1, 1, 16, 1))
    >>> image.shape, std.shape, std.requires_grad
    (torch.Size([2, 16, 16, 2]), torch.Size([2, 16, 16]), True)
    """

    def __init__(
        self, prior: str | FilterPrior = "wavelet-tv", *, solver: DoubleLoop | None = None
    ) -> None:
        super().__init__()
        if not isinstance(prior, FilterPrior):
            require_prior(prior)
        if solver is not None and not isinstance(solver, DoubleLoop):
            raise TypeError(f"solver must be a DoubleLoop, got {type(solver).__name__}")
        self.prior = prior
        self.solver = solver or DoubleLoop(variances=Sampling(8, tol=0.03, probes=0), tol=0.1)
        terms = len(self._terms((16, 16), torch.ones(()))) if isinstance(prior, str) else 2
        self.log_weights = nn.Parameter(torch.zeros(terms))
        self.log_noise = nn.Parameter(torch.zeros(()))
        self.log_std = nn.Parameter(torch.zeros(()))

    @full_precision()
    def forward(
        self,
        kspace: Any,
        mask: Any = None,
        maps: Any = None,
        noise_std: Any = None,
        *,
        center: Any = None,
        weight: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Returns the image and the std, each ``(..., H, W)``.

        Args:
            kspace: complex ``(..., coils, H, W)``; or real ``(..., coils, H, W, 2)`` as in fastMRI,
                and then masks, maps and images, the result included, have that last axis too.
            mask: flags or soft weights that broadcast against `kspace`, as ``(batch, 1, 1, W)``.
            maps: like `kspace`. By default ESPIRiT finds them, and they count as constants.
            noise_std: a number, or one for each item. By default it is estimated, as a constant.
            center: an image on which to centre the prior, such as a network's guess.
            weight: a positive map ``(..., H, W)`` that multiplies τ, in all terms but the wavelets,
                whose coefficients belong to no one pixel.
        """
        data = Measurements.of(kspace, mask)
        # As in `mri.reconstruct`, the unknown is the image times the maps' norm.
        maps = data.maps(maps)
        gain = torch.linalg.vector_norm(maps, dim=-3)
        maps, inverse = ratio(maps, gain[..., None, :, :]), ratio(torch.ones_like(gain), gain)
        phase, has_phase = data.phase(maps)
        encoding, y = data.encoding(maps * phase[..., None, :, :]), data.y
        noise = data.noise_std() if noise_std is None else _noise(noise_std, data)

        terms = self._terms(data.shape, has_phase)
        # A Laplace prior expects a penalty of one for each measurement.
        share = data.mask.square().expand_as(y).mean((-3, -2, -1))
        rows, zero_filled = 2 * share * math.prod(data.shape), encoding.adjoint(y)
        scale = rows * share**-0.25 / (add_all(t(zero_filled) for t in terms) + rows * noise / 10)

        offset = None if center is None else data.image(center, "center") * gain * phase.conj()
        local = None if weight is None else _weight(weight, data)
        factors = like(self.log_weights, y).exp()
        terms = [_adapted(t, scale * f, offset, local) for t, f in zip(terms, factors, strict=True)]
        noise = per_item(noise * like(self.log_noise, y).exp(), 3)
        posterior = self.solver(SparseLinearModel(encoding, terms, noise), y)
        # The magnitude takes about half of a complex variance. A local mean steadies few draws.
        std = smooth(posterior.variance / 2, 1.0, 2).sqrt() * like(self.log_std, y).exp()
        inverse = inverse * per_item(data.occupied, 2)
        return data.output(inverse * phase * posterior.mean), inverse * std

    def _terms(self, shape: Sequence[int], has_phase: Tensor) -> list[Term]:
        shape, one = tuple(shape), torch.ones_like(has_phase)
        terms = PRIORS[self.prior](shape, one) if isinstance(self.prior, str) else self.prior(shape)
        return [term.to(one.device) for term in (*terms, nearly_real(shape, one, has_phase))]


def _adapted(term: Term, scale: Tensor, offset: Tensor | None, local: Tensor | None) -> Term:
    """A Laplace `term` with its τ scaled for each item and pixel, and centred on `offset`."""
    assert isinstance(term.potential, Laplace)
    ndim = len(term._grouping.shape)
    tau = like(term.potential.tau, scale) * per_item(scale, ndim)
    if local is not None and not isinstance(term.operator, Wavelet | DualTree):
        tau = tau * local.reshape(*scale.shape, *(1,) * (ndim - 2), *local.shape[-2:])
    centre = None if offset is None else term.operator(offset)
    return Term(term.operator, Laplace(tau), term._grouping.axis, centre)


def _noise(given: Any, data: Measurements) -> Tensor:
    noise = like(as_float(given), data.kspace)
    require_positive(noise, "noise_std")
    if noise.numel() not in (1, math.prod(data.batch)):
        raise ValueError(f"noise_std must be a number or have shape {data.batch}, one for an item")
    return noise.reshape(() if noise.numel() == 1 else data.batch).expand(data.batch)


def _weight(given: Any, data: Measurements) -> Tensor:
    weight = like(as_float(given), data.kspace)
    require_positive(weight, "weight")
    if weight.shape == data.shape:
        weight = weight.expand(*data.batch, *data.shape)
    return data.image(weight, "weight").real
