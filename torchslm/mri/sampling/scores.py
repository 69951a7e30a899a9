"""Design scores for samples of k-space.

Each gives ``(*batch, *sizes)``, for candidates that are all the samples at one index along `axes`.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslm._utils.tensors import per_item, real_product
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.operators import LinearOperator
from torchslm.variances.base import Covariance

_SEGMENT = 16


def observed(
    whole: CalibratedScan, estimate: Tensor, error: Tensor, axes: tuple[int, ...]
) -> Tensor:
    """How fast the squared `error` falls as the estimate moves towards a candidate's true data."""
    encoding, ndim = whole.encoding_at(whole.mask), len(whole.samples)
    overlap = real_product(encoding(error), whole.kspace - encoding(estimate))
    return overlap.sum([axis for axis in range(-ndim - 1, 0) if axis not in axes])


def expected(
    fit: CalibratedScan, covariance: Covariance, score: str, axes: tuple[int, ...]
) -> Tensor:
    """The information gain, or the fall in the variance of Re(u), from a posterior's draws.

    A few draws cannot give a whole line's covariance. The coils at one position are strongly
    correlated, so each position keeps its coils × coils block. Blocks change slowly along a
    readout, so those of a short segment are pooled. Correlations between positions are left out.
    """
    encoding = fit.encoding_at(None)
    noise = per_item(2 * fit.noise_std.square(), 4)
    spread, lengths = _blocks(fit, encoding, covariance.columns(), axes)
    total = spread / noise + torch.eye(fit.coils, device=noise.device)
    root = torch.linalg.cholesky_ex(total).L
    if score == "information":
        each = 4 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    else:
        # Scaled, since squares of a variance could leave the range of single precision.
        columns = (v / per_item(fit.noise_std, fit.ndim) for v in covariance.squared(True))
        squared = _blocks(fit, encoding, columns, axes)[0] / noise
        each = torch.cholesky_solve(squared, root).diagonal(dim1=-2, dim2=-1).real.sum(-1)
        each = each * per_item(2 * fit.noise_std.square(), 2)
    return (each * lengths).sum(-1).unflatten(-1, [fit.samples[axis] for axis in axes])


def _blocks(
    fit: CalibratedScan, encoding: LinearOperator, columns: Iterable[Tensor], axes: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Σ (Xv)(Xv)ᴴ as ``(*batch, candidates, segments, coils, coils)``, and segment lengths."""
    first, sums = 1 + len(fit.batch), None
    for v in columns:
        response = encoding(v).movedim(axes, tuple(range(first, first + len(axes))))
        response = response.flatten(first, first + len(axes) - 1)
        response = response.reshape(*response.shape[: first + 2], -1)
        size = response.shape[-1]
        length = min(_SEGMENT, size)
        # To (*batch, candidates, segments, coils, draws and positions).
        response = pad(response, (0, -size % length)).unflatten(-1, (-1, length))
        response = response.transpose(-3, -2).movedim(0, -2).flatten(-2)
        gram = response @ response.mH
        sums = gram if sums is None else sums.add_(gram)
    assert sums is not None
    lengths = (size - torch.arange(0, size, length, device=sums.device)).clamp_max(length)
    return sums / lengths[:, None, None], lengths
