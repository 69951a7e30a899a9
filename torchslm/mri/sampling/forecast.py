"""The error that a reconstruction of a scan in progress is expected to have."""

from torch import Tensor

from torchslm._utils.tensors import abs2
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.rings import Rings
from torchslm.mri.sampling.doubt.spectrum import Spectrum, of_rings

# Fitted on the tuning scans: a reconstruction's squared error over the Gaussian posterior's. It
# falls as the phase gets rougher, since less of the error is then in the magnitude; and it rises
# with a power of the spectrum's uncertainty.
_ATTAINED, _PER_ROUGHNESS, _CAUTION = 0.87, -1.3, 2


def surplus(spectrum: Spectrum, missing: Tensor) -> Tensor:
    """The mean power of the `missing` lines, over their median power."""
    power = spectrum.signal * missing + 1e-20
    return (power * spectrum.surplus).sum() / power.sum()


def forecast(
    scan: CalibratedScan,
    image: Tensor,
    share: Tensor,
    left: Tensor,
    surplus: Tensor | float,
    missing: Tensor,
) -> Tensor:
    """The relative error against a full scan's root sum of squares, with its noise and its floor.

    `image` is the fit, `share` its `quadrature_ratio`, and `left` the posterior's squared error.
    `missing` is the share of the grid that a full scan would add.
    """
    power, weights = abs2(image / scan.noise_std), abs2(scan.factor / scan.factor.abs().max())
    roughness = (share * power).sum() / power.sum()
    left = left * _ATTAINED * (_PER_ROUGHNESS * roughness).exp() * surplus**_CAUTION

    noise = of_rings(scan, Rings(scan.radius)).noise / (2 * scan.coils)
    variance, floor = (noise, 0 * noise) if scan.rss_noise is None else noise * scan.rss_noise
    own_floor, floor = (
        floor * scan.sampled_fraction * scan.is_rss,
        floor * (scan.sampled_fraction + missing),
    )
    bias = (power + floor + noise).sqrt() - (power + own_floor + noise).sqrt()
    unmeasured = (weights * (bias.square() + missing * variance)).sum()
    return (left + unmeasured / (weights * (power + floor)).sum()).sqrt()
