"""Baseline masks. Each is boolean, with exactly the number of lines or points asked for.

Masks of lines are ``(width,)``, with the zero frequency at line ``width // 2``. All but `low_pass`
start from `center` central lines.
"""

from torchslm.mri.sampling.masks import (
    equispaced,
    low_pass,
    one_sided,
    poisson_disc,
    variable_density,
)

__all__ = ["equispaced", "low_pass", "one_sided", "poisson_disc", "variable_density"]
