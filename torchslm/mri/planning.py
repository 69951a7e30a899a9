"""Choosing the lines to measure."""

from collections.abc import Sequence
from typing import Any

import torch

from torchslm._checks import count, require_finite
from torchslm.callbacks import Callback
from torchslm.design import Plan, SequentialDesign
from torchslm.model import SparseLinearModel
from torchslm.mri.masks import check_counts, low_pass
from torchslm.mri.noise import estimate_noise
from torchslm.mri.phase import estimate_phase
from torchslm.mri.priors import prior_terms
from torchslm.mri.scan import as_kspace, measured
from torchslm.operators import Diagonal, Fourier
from torchslm.solvers import DoubleLoop
from torchslm.variances import Sampling

# A score sums over a whole line, which averages out the noise of so few draws.
_VARIANCES = Sampling(8, tol=0.02)


@torch.no_grad()
def design(
    kspace: Any,
    lines: int,
    center: int = 32,
    *,
    prior: str = "wavelet-tv",
    callbacks: Sequence[Callback] = (),
) -> Plan:
    """Choose `lines` columns of k-space by sequential Bayesian design.

    The design starts from the `center` central columns, which count towards `lines` and come first
    in `Plan.order`. It sees a column of the training data only once it has chosen it.

    Args:
        kspace: fully sampled training data, ``(H, W)`` or ``(slices, 1, H, W)``. Slices share one
            design, scored by the sum of their information gains.
        prior: as in `reconstruct`.
        callbacks: told of every round, and of the outer iterations in between.

    >>> image = torch.randn(16, 16, generator=torch.Generator().manual_seed(0)).cumsum(1)
    >>> int(design(torch.fft.fftshift(torch.fft.fft2(image)), 8, center=6).mask.sum())
    8
    """
    kspace = as_kspace(kspace)
    width = kspace.shape[-1]
    check_counts(width, lines, count(center, "center"))
    require_finite(kspace, "k-space")
    empty = int((kspace == 0).all(-2).sum())
    if empty:
        raise ValueError(f"a design needs fully sampled k-space, but {empty} columns are all zero")
    centre = low_pass(width, center)
    scan = measured(kspace, centre)
    noise = estimate_noise(scan)
    phase, has_phase = estimate_phase(scan)
    data = kspace.reshape(scan.kspace.shape) / noise[:, None, None]
    model = SparseLinearModel(
        None, prior_terms(prior, scan.shape, torch.ones_like(noise), has_phase)
    )
    process = SequentialDesign(
        model,
        None,
        Fourier(scan.shape) @ Diagonal(phase, shape=scan.shape),
        axis=-1,
        solver=DoubleLoop(variances=_VARIANCES, tol=0.05, callbacks=callbacks),
        callbacks=callbacks,
    )
    for line in sorted(centre.nonzero()[:, 0].tolist(), key=lambda k: abs(k - width // 2)):
        process.observe(line, data[..., line])
    return process.run(lines - center, lambda line: data[..., line])
