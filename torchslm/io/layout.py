"""Cartesian k-space that is not laid out as `mri` expects."""

import warnings

import torch
from torch import Tensor

from torchslm._tensors import abs2
from torchslm.mri.calibration.echo import middle_over_edges, peak_power, ramp
from torchslm.operators import Fourier

# How much more energy the middle of the field of view must hold than its edges, or the reverse.
_CLEARLY = 1.5


def centred(kspace: Tensor, origin: str | None) -> tuple[Tensor, tuple[int, ...]]:
    """Centred ``(slices, coils, *shape)``, and the axes whose zero frequency was in the corner.

    Data in FFT order has the image's `origin` in the corner too if it is a plain ``fftn(image)``,
    and in the centre if it is ``ifftshift`` of centred k-space. Where the object lies tells which.
    """
    if origin not in (None, "center", "corner"):
        raise ValueError(f"origin must be 'center' or 'corner', got {origin!r}")
    sample = _strongest_slice(kspace)
    shape = tuple(sample.shape[1:])
    peak = torch.unravel_index(peak_power(sample).argmax(), shape)
    every = range(-len(shape), 0)
    axes = tuple(a for a in every if min(int(peak[a]), shape[a] - int(peak[a])) < shape[a] / 8)
    if not _is_peaked(sample):
        axes = ()
        if _is_peaked(Fourier(shape)(sample)):
            warnings.warn("this looks like an image, not k-space; if so, add --image", stacklevel=2)
    if axes:
        kspace, sample = torch.fft.fftshift(kspace, axes), torch.fft.fftshift(sample, axes)
    if origin is None and not axes:
        if middle_over_edges(Fourier(shape).adjoint(sample), tuple(every)) < 1 / _CLEARLY**2:
            message = "the object lies at the image's edges; if it is wrapped, add --origin corner"
            warnings.warn(message, stacklevel=2)
    elif origin is None:
        balance = middle_over_edges(Fourier(shape).adjoint(sample), axes)
        if 1 / _CLEARLY < balance < _CLEARLY:
            raise ValueError(
                "the zero frequency is in the corner, and the image does not show where its own "
                "origin is; add --origin corner for fft2(image), or --origin center for "
                "ifftshift of centred k-space"
            )
        origin = "center" if balance > 1 else "corner"
    if origin == "corner":
        shift = tuple(-(shape[a] // 2) if a in (axes or every) else 0 for a in every)
        kspace = kspace * ramp(shape, shift, kspace)
    return kspace, axes


def centred_mask(mask: Tensor, axes: tuple[int, ...]) -> Tensor:
    """A mask for data that had `axes` in FFT order. It may be in that order too, or centred."""
    for axis in axes:
        if mask.ndim >= -axis and mask.shape[axis] > 1:
            profile = mask.movedim(axis, 0).reshape(mask.shape[axis], -1).float().mean(1)
            shifted, size = torch.fft.fftshift(profile), len(profile)
            middle = slice(size // 2 - size // 16 - 1, size // 2 + size // 16 + 2)
            if bool(shifted[middle].sum() >= profile[middle].sum()):
                mask = torch.fft.fftshift(mask, axis)
    return mask


def _strongest_slice(kspace: Tensor) -> Tensor:
    peaks = [float(part.nan_to_num(0, 0, 0).abs().max()) for part in kspace]
    return kspace[peaks.index(max(peaks))].nan_to_num(0, 0, 0) / (max(peaks) or 1)


def _is_peaked(sample: Tensor) -> bool:
    """Whether a twentieth of the samples that are not zero hold most of the energy."""
    power = abs2(sample).sum(0)
    power = power[power > 0]
    return bool(power.topk(len(power) // 20).values.sum() > power.sum() / 2)
