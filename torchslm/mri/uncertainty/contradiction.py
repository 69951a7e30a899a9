"""Whether any phase lets a magnitude image agree with the measured samples."""

import warnings

import torch
from torch import Tensor

from torchslm._tensors import abs2, ranked, ratio
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.batch import Scans
from torchslm.mri.data.scan import Scan
from torchslm.mri.result import Reconstruction
from torchslm.mri.smoothing import blur

_PROJECTIONS = 8
# Beyond the noise and our own misfit: a share of all the data, or of the brightness at one place.
_OVERALL, _LOCAL = 0.06, 0.12


def warn_of_contradictions(scans: Scans, sizes: Tensor, own: Reconstruction) -> None:
    """One warning, for the first slice whose magnitude in `sizes` contradicts its samples."""
    assert own.maps is not None
    sizes, images = (x.reshape(-1, *scans.shape) for x in (sizes, own.image))
    maps, noise = own.maps.reshape(len(scans), -1, *scans.shape), own.noise_std.flatten()
    for index in scans.occupied():
        scan = scans[index]
        found = _contradiction(
            scan.holding(scan.kspace / noise[index]),
            sizes[index] / noise[index],
            images[index] / noise[index],
            maps[index],
        )
        if found:
            where = f" of slice {index}" * (len(scans) > 1)
            warnings.warn(
                f"the image{where} contradicts the measured samples: {found}", stacklevel=4
            )
            return


def _contradiction(scan: Scan, size: Tensor, own: Tensor, maps: Tensor) -> str:
    """All in units of the noise."""
    transform = scan.transform(scan.mask)
    coils, wanted = maps * size * unit(own), size * maps.norm(dim=0)
    starts = [coils]
    if scan.trajectory is None:
        back = transform.adjoint(scan.kspace)
        starts = [back, coils]
        for _ in range(_PROJECTIONS):
            starts = [x + back - transform.normal(x) for x in starts]
            starts = [x * ratio(wanted, abs2(x).sum(0).sqrt()) for x in starts]
    residual = min((scan.kspace - transform(x) for x in starts), key=lambda r: float(r.norm()))
    ours = scan.kspace - transform(maps * own)
    allowed = 2 * abs2(ours).sum() + 4 * scan.coils * scan.taken.sum()
    share = float(((abs2(residual).sum() - allowed).clamp_min(0) / abs2(scan.kspace).sum()).sqrt())

    # On a trajectory the residual has no image without a density, and ours stands in for the data.
    local = (
        abs2(transform.adjoint(residual)).sum(0)
        if scan.trajectory is None
        else (size - own.abs()) ** 2
    )
    local = blur(local - 4 * scan.coils, 1.5, scan.ndim).clamp_min(0).sqrt()
    bright = ranked(own.abs().flatten(), int(0.99 * (own.numel() - 1)))
    place = tuple(map(int, torch.unravel_index(local.argmax(), scan.shape)))
    if share > _OVERALL:
        return (
            f"it leaves {share:.0%} of them unexplained, most of all near pixel {place}; "
            "it may be blurred, or in other units, or of another slice"
        )
    is_local = scan.trajectory is None and bool(local.max() > _LOCAL * bright)
    return f"near pixel {place} they show something else" if is_local else ""
