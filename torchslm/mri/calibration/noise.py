"""The noise level, from the measured samples."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, adaptive_avg_pool3d

from torchslm._utils.tensors import abs2, ratio
from torchslm.mri.calibration.background import FILTERED, QUIET_SHARE, Rows, median
from torchslm.mri.data.scan import Scan

# Noise-free data is treated as having this much, relative to its root mean square.
_FLOOR = 1e-3
_SEGMENT = 16
_PLAINLY_NOISIER = 2.0
# A receiver's filter takes the noise's power down by no more than this.
_DEEPEST_FILTER = 10


def estimate_noise(scan: Scan) -> Tensor:
    """Each slice's noise per real component, at mid-readout, as the root mean square over coils.

    Empty rows give it best. Every other estimate counts some detail as noise, so the lowest wins.
    Like all that follows, it takes one slice, or a batch whose slices have the same `unpadded`.
    """
    kspace, peak = scan.normalised()
    if scan.trajectory is None:
        power = _on_grid(scan, kspace, _shared(scan, unpadded(scan)))
    else:
        mask = _shared(scan, scan.sampled)
        limits = _from_outer_samples(scan, kspace, mask, None)
        pairs = zip(kspace.reshape(-1, *scan.samples), limits.flatten(), strict=True)
        each = torch.stack([_along_readouts(*coil, mask) for coil in pairs])
        power = each.reshape(limits.shape).mean(-1)
    floor = _FLOOR**2 * abs2(kspace).flatten(len(scan.batch)).mean(-1)
    return peak * (power / 2).maximum(floor).sqrt()


def noise_samples(scan: Scan) -> list[tuple[Tensor, Tensor]]:
    """For each axis that may be the readout, samples of empty rows that can be a noise scan.

    With ``(*batch, coils, samples)`` comes each slice's number of them, which is 0 if too few.
    """
    if scan.trajectory is not None:
        return []
    found = []
    for rows in Rows.along_readouts(scan.normalised()[0], _shared(scan, unpadded(scan))):
        samples, count = rows.noise_samples()
        found.append((samples, count * (rows.is_empty & (count >= 8 * scan.coils))))
    return found


def excess_noise(scan: Scan) -> Tensor:
    """How many times noisier than the typical coil each one plainly is, or 1.

    This needs no empty rows. It counts detail as noise, so small differences mean nothing.
    """
    levels = _from_outer_samples(scan, scan.normalised()[0], _shared(scan, scan.sampled), None)
    excess = ratio(levels, median(levels)[..., None]).sqrt()
    return excess.where(excess > _PLAINLY_NOISIER, 1)


def unpadded(scan: Scan) -> Tensor:
    """The mask without padding, even if a Fourier transform left rounding errors there."""
    axes, found = range(-len(scan.samples), 0), scan.sampled
    power = abs2(scan.normalised()[0]).sum(axes[0] - 1)
    present = power > (10 * torch.finfo(torch.float32).eps) ** 2 * power.mean(tuple(axes), True)
    for axis in axes if scan.trajectory is None else ():
        found = found & present.any([other for other in axes if other != axis], keepdim=True)
    return found


def _shared(scan: Scan, mask: Tensor) -> Tensor:
    """On the host, the `mask` of a batch's first slice, which is that of all."""
    return mask[(0,) * len(scan.batch)].cpu()


def _on_grid(scan: Scan, kspace: Tensor, mask: Tensor) -> Tensor:
    readouts = Rows.along_readouts(kspace, mask)
    if not readouts:
        return _limit(scan, kspace, mask, None)
    powers, empty = map(torch.stack, zip(*(rows.background for rows in readouts), strict=True))
    filtered = torch.stack([rows.is_filtered() for rows in readouts])
    found = ratio((powers * empty).sum(0), empty.sum(0))
    if bool((empty.any(0) & ~filtered.any(0)).all()):
        return found
    limits = torch.stack([_limit(scan, kspace, mask, rows) for rows in readouts])
    found = found.where(empty.any(0), limits.minimum(powers).amin(0))
    # If either axis could be the readout, it is the first one that shows a filter.
    for index in reversed(range(len(readouts))):
        under_filter = limits[index].clamp(powers[index], _DEEPEST_FILTER * powers[index])
        found = under_filter.where(filtered[index], found)
    return found


def _limit(scan: Scan, kspace: Tensor, mask: Tensor, rows: Rows | None) -> Tensor:
    """An upper limit on the power, from the middle of the readout if that is known."""
    limit = _from_outer_samples(scan, kspace, mask, None if rows is None else rows.axis).mean(-1)
    return limit if rows is None else limit.minimum(_from_outer_lines(rows))


def _from_outer_lines(rows: Rows) -> Tensor:
    """The power of the outer lines in the quietest rows, in the coils' weakest combinations.

    The detail of a few rows comes from a few places, so it spans few combinations of the coils.
    Half of the lines choose rows and combinations, and the other half measure them.
    """
    outer = rows.samples[..., rows.middle, rows.samples.shape[-1] // 2 :]
    coils, number, lines = outer.shape[-3:]
    group = min(max(math.ceil(8 * coils / lines), 2), number)
    outer = outer[..., : number // group * group, :].unflatten(-2, (-1, group)).transpose(-4, -3)
    choosing, measuring = (outer[..., first::2].flatten(-2) for first in (0, 1))
    values, vectors = torch.linalg.eigh(choosing @ choosing.mH)
    weakest = max(coils // 2, 1)
    power = abs2(vectors[..., :weakest].mH @ measuring).mean((-2, -1))
    quiet = values[..., :weakest].sum(-1).topk(math.ceil(power.shape[-1] / 5), largest=False)
    return power.gather(-1, quiet.indices).mean(-1)


def _from_outer_samples(scan: Scan, kspace: Tensor, mask: Tensor, readout: int | None) -> Tensor:
    """Each coil's power at the highest frequencies, where the image has least of them.

    One ring of k-space picks the quietest places and another measures them, so that the picking
    does not bias it. The ends of the `readout` axis are left out.
    """
    maps = [_pooled(abs2(detail), scan) for detail in _details(scan, kspace, mask)]
    if readout is not None:
        margin = round(FILTERED * maps[0].shape[readout])
        maps = [each.narrow(readout, margin, each.shape[readout] - 2 * margin) for each in maps]
    picking, measuring = (each.flatten(-scan.ndim) for each in maps)
    quiet = picking.topk(max(int(2 * QUIET_SHARE * picking.shape[-1]), 1), largest=False).indices
    return measuring.gather(-1, quiet).mean(-1)


def _details(scan: Scan, kspace: Tensor, mask: Tensor) -> Iterator[Tensor]:
    """The coils' images from two outer rings of k-space, scaled so that noise keeps its power."""
    radius, adjoint = scan.radius, scan.transform(None).adjoint
    radii, mask = radius[mask].sort().values, mask.to(radius.device)
    for low, high in ((0.3, 0.6), (0.6, 1.0)):
        low_edge, high_edge = (radii[int(share * (len(radii) - 1))] for share in (low, high))
        place = (radius - low_edge) / (high_edge - low_edge).clamp_min(1e-6)
        # A tapered ring keeps bright edges from ringing into quiet places.
        window = mask * (place >= 0) * (place <= 1) * ((torch.pi * place).sin() + 0.05)
        yield adjoint(window * kspace) * (math.prod(scan.shape) / window.square().sum()).sqrt()


def _pooled(power: Tensor, scan: Scan) -> Tensor:
    pool: Callable[..., Tensor] = adaptive_avg_pool2d if scan.ndim == 2 else adaptive_avg_pool3d
    return pool(power, [max(n // 16, 1) for n in scan.shape])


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
