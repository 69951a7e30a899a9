"""Whether any phase lets a magnitude image agree with the measured samples."""

import warnings

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, ratio
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.batch import ScanStack
from torchslm.mri.data.scan import Scan
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.result import Reconstruction

_PROJECTIONS = 16
# An image contradicts the samples if it leaves this share of them unexplained, beyond the noise
# and our own misfit.
_UNEXPLAINED = 0.06
# Or if its misfit in a spot of one of these widths is so many times the typical one round there.
_SPOT_WIDTHS, _SURROUNDINGS, _OUTLIER = (1.5, 3.0), 12.0, 5.0
# The projections themselves leave a misfit of up to this share of the brightness.
_TOLERATED = 0.003


def warn_of_contradictions(scans: ScanStack, magnitudes: Tensor, own: Reconstruction) -> None:
    """One warning, for the first slice whose magnitude contradicts its samples."""
    assert own.maps is not None
    magnitudes, images = (x.reshape(-1, *scans.shape) for x in (magnitudes, own.image))
    maps, noise = own.maps.reshape(len(scans), -1, *scans.shape), own.noise_std.flatten()
    for index in scans.occupied():
        scan = scans[index]
        found = _contradiction(
            scan.with_kspace(scan.kspace / noise[index]),
            magnitudes[index] / noise[index],
            images[index] / noise[index],
            maps[index],
        )
        if found:
            where = f" of slice {index}" * (len(scans) > 1)
            warnings.warn(
                f"the image{where} contradicts the measured samples: {found}", stacklevel=4
            )
            return


def _contradiction(scan: Scan, magnitude: Tensor, own: Tensor, maps: Tensor) -> str:
    """What to say, or "" if there is none. All arguments are in units of the noise."""
    transform = scan.transform(scan.mask)
    coils = _nearest_coil_images(scan, magnitude * maps.norm(dim=0), maps * unit(own))
    residual, ours = scan.kspace - transform(coils), scan.kspace - transform(maps * own)
    allowed = 2 * abs2(ours).sum() + 4 * scan.coils * scan.sampled.sum()
    share = float(((abs2(residual).sum() - allowed).clamp_min(0) / abs2(scan.kspace).sum()).sqrt())

    # On a trajectory the residual has no image without a density, so our image stands in for it.
    misfit = magnitude - own.abs()
    if scan.trajectory is None:
        misfit = (transform.adjoint(residual) * ratio(coils, coils.norm(dim=0)).conj()).sum(0).real
    power = blur(misfit.square(), _SPOT_WIDTHS[-1], scan.ndim)
    if share > _UNEXPLAINED:
        return (
            f"it leaves {share:.0%} of them unexplained, most of all near pixel {_peak(power)}; "
            "it may be blurred, or in other units, or of another slice"
        )
    outliers = _outlier_scores(misfit, own.abs()) > _OUTLIER
    is_local = scan.trajectory is None and bool(outliers.any())
    return f"near pixel {_peak(power * outliers)} they show something else" if is_local else ""


def _nearest_coil_images(scan: Scan, rss: Tensor, directions: Tensor) -> Tensor:
    """Coil images with this root sum of squares that fit the samples, by alternating projections.

    They start from our phase and maps, and from the zero-filled images. The better fit is kept.
    """
    starts = [directions * ratio(rss, directions.norm(dim=0))]
    if scan.trajectory is not None:
        return starts[0]
    transform = scan.transform(scan.mask)
    starts.append(zero_filled := transform.adjoint(scan.kspace))
    for _ in range(_PROJECTIONS):
        starts = [x + zero_filled - transform.normal(x) for x in starts]
        starts = [x * ratio(rss, abs2(x).sum(0).sqrt()) for x in starts]
    return min(starts, key=lambda x: float((scan.kspace - transform(x)).norm()))


def _outlier_scores(misfit: Tensor, brightness: Tensor) -> Tensor:
    """At each pixel, the mean misfit in a spot, over what noise and the surroundings explain."""
    ndim, scores = misfit.ndim, []
    for width in _SPOT_WIDTHS:
        spots = blur(misfit, width, ndim)
        noise = (4 * torch.pi * width**2) ** (-ndim / 4)
        # A geometric mean is little raised by the spot itself.
        typical = blur((spots.abs() + noise / 4).log(), _SURROUNDINGS, ndim).exp()
        tolerated = _TOLERATED * blur(brightness, width, ndim)
        scores.append(spots.abs() / (2 * typical.square() + noise**2 + tolerated.square()).sqrt())
    return torch.stack(scores).amax(0)


def _peak(values: Tensor) -> tuple[int, ...]:
    return tuple(map(int, torch.unravel_index(values.argmax(), values.shape)))
