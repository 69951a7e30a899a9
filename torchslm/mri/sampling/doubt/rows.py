"""The posterior under a mask of lines, which is exact for each row of the image.

Readouts are complete, so after a Fourier transform along them each row is a small problem of its
own. A row is a filter, which gives it the scan's spectrum, applied to coefficients with variances
of their own: the Gaussian form of a sparse linear model. A coefficient's part across the smooth
phase has the smaller variance, which ties a line to its mirror image. Coil maps are smooth, so they
are applied before the filter.
"""

from copy import copy

import torch
from torch import Tensor
from torch.fft import fft, fftshift, ifft, ifftshift
from torch.linalg import cholesky_ex, solve_triangular

from torchslm._utils.tensors import like
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.sampling.doubt.base import Doubt, local_variance
from torchslm.mri.sampling.doubt.spectrum import Spectrum

# So many rows stand for a slice, or for a stack.
ROWS = 8
# Along one row, a few combinations of the coils hold nearly all that they see.
_COILS = 4
# The share of a line's power that the model misses. It also keeps single precision enough.
_MODEL_ERROR = 0.001
# Priors find a finer phase than the measured centre's, which `quadrature_ratio` is relative to.
_SHARE_POWER = 1.5


class Rows(Doubt):
    """The rows at the quantiles `levels` of the image's detail, which stand for all of them.

    `share` is `quadrature_ratio` of the fitted `image`, and `spectrum` that of the lines on `axis`.
    An image keeps its measured samples, so only the lines that are `missing` hold any error.
    Inside, a row is a real vector of twice its length, and lines are in the FFT's own order.
    """

    def __init__(
        self,
        scan: CalibratedScan,
        axis: int,
        image: Tensor,
        share: Tensor,
        spectrum: Spectrum,
        missing: Tensor,
        levels: Tensor,
    ) -> None:
        planes = (image / scan.noise_std, share, scan.maps, scan.sampled)
        image, share, maps, taken = (x.movedim(axis, -1) for x in planes)
        self._signal, self._scales = spectrum.signal, spectrum.surplus
        signal, total, measured = map(ifftshift, (self._signal, spectrum.total, taken.any(0)))
        variance = local_variance(ifft(fft(image) * total.rsqrt()), maps)
        energy = variance.mean(1)
        rows = torch.searchsorted(energy.cumsum(0), like(levels, energy) * energy.sum())
        variance, energy, share = variance[rows], energy[rows], share[rows] ** _SHARE_POWER
        phase = unit(blur(image, 2.0, 2)[rows])
        self._weights = 1 / (energy * len(rows) * total.sum())
        self._maps = _compressed(maps[:, rows].transpose(0, 1), variance) * phase[:, None]
        missed = _MODEL_ERROR * energy[:, None]
        self._noise = (spectrum.noise / scan.coils / signal + missed) / 2

        stds = (torch.stack([variance, variance * share], -1) / (1 + share[..., None])).sqrt()
        root = self._root(stds.flatten(1), measured)
        self._covariance = root.mT @ root
        samples = self._samples(root)
        self._own = samples @ samples.mT

        amplitudes = (signal * ifftshift(missing)).sqrt()

        def in_magnitude(vectors: Tensor) -> Tensor:
            filtered = ifft(fft(_complex(vectors) * phase[:, None]) * amplitudes)
            return (filtered * phase.conj()[:, None]).real

        errors = in_magnitude(self._covariance).mT.contiguous()
        self._cross = self._samples(errors)
        self._left = in_magnitude(errors).diagonal(dim1=1, dim2=2).sum(1)

    def following(self, spectrum: Spectrum) -> "Rows":
        """With the scores scaled to a newer `spectrum`."""
        new = copy(self)
        new._scales = spectrum.surplus * spectrum.signal / self._signal
        return new

    def scores(self) -> Tensor:
        whitened = solve_triangular(self._factor(slice(None)), self._identity(), upper=False)
        falls = (whitened @ (self._cross @ self._cross.mT) * whitened).sum((2, 3))
        return fftshift(self._weights @ falls) * self._scales

    def after(self, candidate: int) -> "Rows":
        width = self._maps.shape[-1]
        line = (candidate - width // 2) % width
        turns = like(torch.arange(width, device=self._maps.device) * line % width, self._noise)
        waves = self._maps.conj() * (2j * torch.pi / width * turns).exp() / width**0.5
        encoding = torch.view_as_real(torch.stack([waves, 1j * waves], 2)).flatten(1, 2).flatten(2)
        factor = self._factor(line)
        gains = solve_triangular(factor, encoding @ self._covariance, upper=False).contiguous()
        errors = solve_triangular(factor, self._cross[:, line], upper=False)
        samples = self._samples(gains)
        new = copy(self)
        new._covariance = self._covariance.baddbmm(gains.mT, gains, alpha=-1)
        new._own = self._own - samples @ samples.mT
        cross = self._cross.flatten(1, 2).baddbmm(samples.flatten(1, 2), errors, alpha=-1)
        new._cross = cross.view_as(self._cross)
        new._left = self._left - errors.square().sum((1, 2))
        return new

    def error(self) -> Tensor:
        return self._weights @ self._left.clamp_min(0)

    def _root(self, stds: Tensor, measured: Tensor) -> Tensor:
        """Vectors whose outer products add up to the posterior's covariance."""
        places = torch.arange(len(measured), device=measured.device)
        spread = ifft(measured / self._noise)[:, (places[:, None] - places) % len(places)]
        normal = spread * (self._maps.mH @ self._maps)
        precision = torch.view_as_real(torch.stack([normal.conj(), 1j * normal.conj()], 2))
        precision = precision.flatten(1, 2).flatten(2) * stds[:, :, None] * stds[:, None]
        precision.diagonal(dim1=1, dim2=2).add_(1)
        factor = cholesky_ex(precision).L
        return solve_triangular(factor, torch.diag_embed(stds), upper=False).contiguous()

    def _samples(self, vectors: Tensor) -> Tensor:
        """From ``(rows, n, 2W)`` to their samples, ``(rows, lines, 2·coils, n)``."""
        samples = fft(_complex(vectors)[:, None] * self._maps[:, :, None], norm="ortho")
        return torch.view_as_real(samples).permute(0, 3, 1, 4, 2).flatten(2, 3).contiguous()

    def _factor(self, lines: int | slice) -> Tensor:
        """The Cholesky factor of the covariance of each line's noisy samples."""
        noise = self._noise[:, lines, None, None] * self._identity()
        return cholesky_ex(self._own[:, lines] + noise).L

    def _identity(self) -> Tensor:
        return torch.eye(self._own.shape[-1], dtype=self._own.dtype, device=self._own.device)


def _complex(vectors: Tensor) -> Tensor:
    return torch.view_as_complex(vectors.unflatten(-1, (-1, 2)))


def _compressed(maps: Tensor, variance: Tensor) -> Tensor:
    """For ``(rows, coils, W)``, the combinations that see most of each row's detail."""
    if maps.shape[1] <= _COILS:
        return maps
    vectors = torch.linalg.eigh(maps * variance[:, None] @ maps.mH).eigenvectors
    return vectors[..., -_COILS:].mH @ maps
