"""Choosing the lines to measure."""

from collections.abc import Sequence
from typing import Any

import torch

from torchslm._checks import count, require_finite
from torchslm._tensors import per_item
from torchslm.callbacks import Callback
from torchslm.design import Plan, SequentialDesign
from torchslm.model import SparseLinearModel
from torchslm.mri.masks import check_counts, low_pass
from torchslm.mri.noise import estimate_noise
from torchslm.mri.scan import as_kspace, measured
from torchslm.mri.scan_model import ScanModel
from torchslm.solvers import DoubleLoop
from torchslm.variances import Sampling

# A score sums over a whole line, which averages out the noise of so few draws.
_VARIANCES = Sampling(8, tol=0.03)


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
    noise_std = estimate_noise(measured(kspace, centre))
    # In units of each slice's noise, so that all slices can share one noise level.
    data = kspace.reshape(*noise_std.shape, *kspace.shape[-2:]) / per_item(noise_std, 2)
    fit = ScanModel.of(measured(data[..., None, :, :], centre), 1.0, prior)
    process = SequentialDesign(
        SparseLinearModel(None, fit.fitted_terms(fit.mode().mean), noise_std=1.0),
        None,
        fit.encoding(None),
        axis=-1,
        solver=DoubleLoop(variances=_VARIANCES, tol=0.1, callbacks=callbacks),
        callbacks=callbacks,
    )
    for line in sorted(centre.nonzero()[:, 0].tolist(), key=lambda k: abs(k - width // 2)):
        process.observe(line, data[..., line])
    return process.run(lines - center, lambda line: data[..., line])
