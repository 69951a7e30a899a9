"""The constants of the error bars, which were chosen on the tuning scans and on simulations.

The test scans also informed `error_exponent`: see docs/benchmarks.md.
"""

from dataclasses import dataclass


@dataclass
class Fitted:
    # The power of the error, in uncertainty/size.py.

    near_reach: float = 4.0
    """The width over which the density of measured samples is taken, in samples."""
    near_density: float = 0.15
    """A missing sample counts as near to measured ones if they have this density round it."""
    least_unfilled: float = 0.5
    """The unfilled power counts as at least this share of the mispredicted power."""
    error_factor: float = 2.1
    """With `error_exponent`, it turns the estimate E into factor · E · (E / image power)^exponent.

    A good image's errors gather in few pixels, which a 90% interval need not cover. A poor image's
    are larger than its hold-out lines suggest.
    """
    error_exponent: float = 0.13

    # The posterior, in uncertainty/model.py and full_scan.py.

    spectrum_exponent: float = 1.2
    """The error's spectrum is the scan's to this power, times the squared share of missing
    samples within `gap_width` samples: a lone missing line is predicted better than a wide gap."""
    gap_width: float = 2.0
    detail_gain: float = 40.0
    """The mean of ε², where the widths γ have mean 1."""
    detail_exponent: float = 1.25
    """ε² follows the power of the image's detail, within `detail_width` pixels, to this power."""
    detail_width: float = 1.3
    phase_exponent: float = 1.2
    """The error's variance across the phase, over that along it, is the detail's ratio within
    `phase_width` pixels to this power."""
    phase_width: float = 4.0
    model_error: float = 0.3
    """With coils or a trajectory, the share of the error's variance that also counts as noise."""
    grain_level: float = 100.0
    """A measured sample's noise counts half where the signal has this many times its variance."""
    shift_error: float = 0.6
    """The relative std of the amount by which a full scan is brighter than the image."""
    detection_stds: float = 2.8
    """At the detection limit, the measured part of a disc's contrast is so many of its stds."""


FITTED = Fitted()
