"""The noise level, from the measured samples."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, adaptive_avg_pool3d

from torchslm._tensors import abs2
from torchslm.mri.data.scan import Scan, grid_radius
from torchslm.operators import Fourier

# Noise-free data is treated as having this much, relative to its root mean square.
_FLOOR = 1e-3
_QUIET_SHARE = 0.06
_SEGMENT = 16


def estimate_noise(scan: Scan) -> Tensor:
    """One slice's noise per real component, as the root mean square over its coils.

    Each estimate picks the quietest places in the image by one part of the samples, and measures
    them by another, so that the picking does not bias it.
    """
    peak = scan.kspace.abs().max()
    kspace = scan.kspace / peak
    mask = scan.taken & _acquired(kspace) if scan.trajectory is None else scan.taken
    limits = _from_outer_samples(scan, kspace, mask)
    refine = _on_grid if scan.trajectory is None else _along_readouts
    power = torch.stack([refine(*coil, mask) for coil in zip(kspace, limits, strict=True)]).mean()
    floor = _FLOOR**2 * abs2(kspace).mean()
    return peak * (power / 2).maximum(floor).sqrt()


def _on_grid(kspace: Tensor, limit: Tensor, mask: Tensor) -> Tensor:
    """The power in an empty background if there is one, and otherwise the lowest upper limit."""
    for axis in range(kspace.ndim):
        found = _from_quiet_rows(kspace.movedim(axis, 0), mask.movedim(axis, 0))
        if found is not None:
            power, is_background = found
            if is_background:
                return power
            limit = limit.minimum(power)
    return limit


def _acquired(kspace: Tensor) -> Tensor:
    """Leaves out padding, even if a Fourier transform left rounding errors there."""
    power = abs2(kspace).sum(0)
    present = power > (10 * torch.finfo(torch.float32).eps) ** 2 * power.mean()
    acquired = torch.ones_like(present)
    for axis in range(power.ndim):
        acquired &= present.any([a for a in range(power.ndim) if a != axis], keepdim=True)
    return acquired


def _from_quiet_rows(kspace: Tensor, mask: Tensor) -> tuple[Tensor, bool] | None:
    """For lines along the first axis: the power in the quietest rows, and whether they are empty.

    Undersampling such lines moves nothing between the image's rows. Empty rows serve at any
    signal-to-noise ratio, and under a filter they give the level averaged over the samples.
    """
    radius = grid_radius(kspace.shape[1:], kspace).flatten()
    kspace, mask = kspace.flatten(1), mask.flatten(1)
    rows, columns = mask.any(1), mask.any(0)
    # Integer data has stray zeros, which a mask made from the data leaves out.
    whole = int(rows.sum()) * int(columns.sum())
    if int(columns.sum()) < 8 or int(mask.sum()) < 0.97 * whole:
        return None
    lines = columns.nonzero()[:, 0]
    lines = kspace[:, lines[radius[lines].argsort(stable=True)]]
    power = abs2(Fourier(lines.shape, axes=(0,)).adjoint(lines)) * len(rows) / rows.sum()
    inner, outer = power.tensor_split(2, dim=1)
    # The median keeps the few central lines from outweighing the rest.
    level = inner.median(1).values
    quiet = level <= 2 * level.kthvalue(max(int(_QUIET_SHARE * len(rows)), 1) // 2 + 1).values
    near, far = inner[quiet].median(), outer[quiet].median()
    if bool(near <= 1.5 * far):
        return power[quiet].median() / math.log(2), True
    # The power falls outwards. Under a filter it starts flat, where tissue falls at once.
    first, second = (part.median() for part in inner[quiet].tensor_split(2, dim=1))
    if bool(first > 1.15 * second):
        return far / math.log(2), False
    # The limit is for a ghost or an offset on the few central lines.
    return power[quiet].mean(0).clamp_max(3 * near).mean(), True


def _from_outer_samples(scan: Scan, kspace: Tensor, mask: Tensor) -> Tensor:
    """Each coil's power at the highest frequencies, where the image has least of them.

    Detail that is everywhere in the image counts as noise here, so this errs on the high side.
    """
    radius, adjoint = scan.radius, scan.transform(None).adjoint
    radii = radius[mask].sort().values
    pool: Callable[..., Tensor] = adaptive_avg_pool2d if scan.ndim == 2 else adaptive_avg_pool3d
    maps = []
    for low, high in ((0.3, 0.6), (0.6, 1.0)):
        low_edge, high_edge = (radii[int(share * (len(radii) - 1))] for share in (low, high))
        place = (radius - low_edge) / (high_edge - low_edge).clamp_min(1e-6)
        # A tapered ring keeps bright edges from ringing into quiet places.
        window = mask * (place >= 0) * (place <= 1) * ((torch.pi * place).sin() + 0.05)
        local = abs2(adjoint(window * kspace)) * math.prod(scan.shape) / window.square().sum()
        maps.append(pool(local, [max(n // 16, 1) for n in scan.shape]).flatten(1))
    quiet = maps[0].topk(max(int(2 * _QUIET_SHARE * maps[0].shape[1]), 1), largest=False).indices
    return maps[1].gather(1, quiet).mean(1)


def _along_readouts(kspace: Tensor, limit: Tensor, mask: Tensor) -> Tensor:
    """The power of the fastest changes from one sample of a trajectory to the next.

    A short piece of a readout is nearly straight, so its spectrum is a projection of the object.
    That is empty at its ends unless the object fills the readout's field of view.
    """
    for pieces in _pieces(kspace, mask):
        window = torch.hann_window(_SEGMENT, dtype=limit.dtype, device=limit.device)
        spectrum = torch.fft.fft(pieces * window)[:, _SEGMENT // 2]
        limit = limit.minimum(abs2(spectrum).median() / math.log(2) / window.square().sum())
    return limit


def _pieces(kspace: Tensor, mask: Tensor) -> Iterator[Tensor]:
    """For each axis that could be the readout, its measured runs of `_SEGMENT` samples."""
    for axis, size in enumerate(kspace.shape):
        if size >= _SEGMENT:
            whole = mask.unfold(axis, _SEGMENT, _SEGMENT // 2).all(-1)
            if int(whole.sum()) >= 32:
                yield kspace.unfold(axis, _SEGMENT, _SEGMENT // 2)[whole]
