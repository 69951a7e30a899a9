"""All that is estimated from one slice before its model is built."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslm._tensors import Shape, abs2, ratio
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.echo import echo_shift, middle_over_edges, ramp, rolled
from torchslm.mri.calibration.espirit import espirit
from torchslm.mri.calibration.noise import estimate_noise
from torchslm.mri.calibration.virtual_coils import compression, mix, whitening
from torchslm.mri.data.batch import Slice
from torchslm.mri.data.scan import Scan

FEWEST_FOR_PHASE = 5


@dataclass(frozen=True)
class Prepared:
    """scan.kspace = F(maps · u) + white noise, where u is nearly real and image = factor · u."""

    scan: Scan
    """Whitened, compressed, and with its echo in the centre."""
    maps: Tensor
    """Of unit norm at each pixel that the coils see. They hold the image's smooth phase."""
    factor: Tensor
    noise_std: Tensor
    has_phase: Tensor


def prepare(given: Slice, known: Tensor | None = None, shift: Shape | None = None) -> Prepared:
    """Estimate from the samples inside `known`, if given, and transform all of them alike.

    `shift` rolls k-space by a given amount, in place of the one that centres its echo.
    """
    whole = given.scan
    shift = echo_shift(whole) if shift is None else shift
    scan = rolled(whole if known is None else whole.within(known), shift)
    mixing, noise_std = _virtual_coils(scan, given)
    scan = replace(scan, kspace=mix(mixing, scan.kspace))
    block = central_block(scan)

    if given.maps is not None:
        maps = mix(mixing, given.maps)
        gain = _norm(maps)
        maps, gain = ratio(maps, gain), ratio(torch.ones_like(gain), gain)
    else:
        ones = block.new_ones(1, *scan.shape)
        maps = ones if scan.coils == 1 else espirit(block, scan.shape, noise_std)
        # This brings the image to the root sum of squares of the coils as they were measured.
        gain = _norm(mix(torch.linalg.pinv(mixing), maps))

    has_phase = min(block.shape[1:]) >= FEWEST_FOR_PHASE
    low = (maps.conj() * low_resolution(block, scan.shape)).sum(0)
    corner = tuple(a for a in range(-scan.ndim, 0) if abs(shift[a]) > 3 * scan.shape[a] / 8)
    if corner and middle_over_edges(low[None], corner) < 1 / 4:
        message = "k-space has its zero frequency in the corner, and the image looks wrapped; "
        warnings.warn(message + "mri.to_kspace shows the convention", stacklevel=2)
    phase = low.sgn().where((low != 0) & has_phase, 1)
    if known is not None:
        scan = rolled(replace(whole, kspace=mix(mixing, whole.kspace)), shift)
    factor = gain * phase * ramp(scan.shape, shift, phase)
    return Prepared(scan, maps * phase, factor, noise_std, noise_std.new_tensor(has_phase))


def _virtual_coils(scan: Scan, given: Slice) -> tuple[Tensor, Tensor]:
    """The matrix that drops dead coils, whitens and compresses; and the noise level after it."""
    live = scan.kspace.flatten(1).any(1)
    mixing = torch.eye(scan.coils, dtype=scan.kspace.dtype, device=live.device)[live]
    noise_std = given.noise_std
    if given.noise_scan is not None:
        white, measured = whitening(given.noise_scan[live])
        mixing, noise_std = white @ mixing, measured if noise_std is None else noise_std
    if noise_std is None:
        noise_std = estimate_noise(replace(scan, kspace=scan.kspace[live]))
    # Rounding is noise too, and no solve could resolve less.
    rms = _norm(scan.kspace.flatten()) / scan.kspace.numel() ** 0.5
    noise_std = noise_std.maximum(100 * torch.finfo(rms.dtype).eps * rms)
    if len(mixing) > 1:
        samples = mix(mixing, scan.kspace[:, scan.taken])
        mixing = compression(samples, noise_std, given.virtual_coils) @ mixing
    return mixing, noise_std


def _norm(maps: Tensor) -> Tensor:
    scale = maps.abs().max()
    return scale * abs2(ratio(maps, scale)).sum(0).sqrt()
