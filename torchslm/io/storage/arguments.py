"""For each class of module, the arguments that build it again.

Files hold these, never a module's inner tensors, so the inner workings are free to change.
"""

from collections.abc import Callable
from typing import Any

import pywt
import torch
from torch import Tensor

from torchslm import operators as op
from torchslm import potentials
from torchslm.model import SparseLinearModel, Term
from torchslm.operators.base import Adjoint, Composition, Scaled, Sum
from torchslm.operators.filtered_parts import FilteredParts
from torchslm.operators.frames import Frames
from torchslm.potentials.rescaled import Rescaled

Arguments = Callable[[Any], dict[str, Any]]


def _named(*names: str, **others: Callable[[Any], Any]) -> Arguments:
    """Arguments that are attributes of the same name, where `shape` is `in_shape`, and `others`."""

    def arguments(module: Any) -> dict[str, Any]:
        plain = {name: getattr(module, "in_shape" if name == "shape" else name) for name in names}
        return plain | {name: find(module) for name, find in others.items()}

    return arguments


def _matrix(matrix: op.Matrix) -> dict[str, Any]:
    places = None if matrix.pattern is None else matrix.pattern.places()
    return _named("values", "in_shape", "out_shape")(matrix) | {"places": places}


def _matrix_from(kind: type[op.Matrix], values: Tensor, places: Any, **shapes: Any) -> op.Matrix:
    entries = values
    if places is not None:
        size = [torch.Size(shapes[name]).numel() for name in ("out_shape", "in_shape")]
        entries = torch.sparse_coo_tensor(
            torch.stack(places), values.detach(), size, check_invariants=True
        )
    # A Radon transform is stored as its matrix, since a design may have dropped some of its rays.
    matrix = kind.__new__(kind)
    op.Matrix.__init__(matrix, entries, **shapes)
    if isinstance(values, torch.nn.Parameter):
        matrix.values = values
    return matrix


def _wavelet_from(low_pass: list[float], **others: Any) -> op.Wavelet:
    bank = [low_pass[::-1], pywt.qmf(low_pass)[::-1], low_pass, pywt.qmf(low_pass)]
    return op.Wavelet(wavelet=pywt.Wavelet("stored", bank), **others)


def _groups(term: Term) -> Any:
    grouping = term._grouping
    return (
        grouping.axis if grouping.labels is None else grouping.labels.reshape(grouping.coefficients)
    )


ARGUMENTS: dict[type, Arguments] = {
    SparseLinearModel: _named("operator", "noise_std", terms=lambda model: list(model.terms)),
    Term: _named("operator", "potential", "offset", groups=_groups),
    Adjoint: _named("operator"),
    Composition: _named("outer", "inner"),
    FilteredParts: _named("response", "phase", "scales", "ndim"),
    Frames: _named("operator", "frames", "weights", "merged"),
    Scaled: _named("operator", "factor"),
    Sum: _named("left", "right"),
    op.Coils: _named("maps", ndim=lambda coils: len(coils.in_shape)),
    op.Convolution: _named("shape", "kernel", "boundary"),
    op.Diagonal: _named("values", "shape"),
    op.Differences: _named("shape", "axes", "circular"),
    op.Downsample: _named("shape", "factor", "average"),
    op.DualTree: _named("shape", "levels"),
    op.Fourier: _named("shape", "mask", "axes"),
    op.Identity: _named("shape"),
    op.Imag: _named("shape"),
    op.Kronecker: _named("first", "second"),
    op.Matrix: _matrix,
    op.NUFFT: _named("shape", "trajectory", "mask"),
    op.Radon: _matrix,
    op.Real: _named("shape"),
    op.Selection: _named("shape", "index"),
    op.Stack: _named(operators=lambda stack: list(stack.operators)),
    op.Wavelet: _named(
        "shape", "levels", "axes", low_pass=lambda w: w._bank[:, 0].ravel().tolist()
    ),
    op.WindowedFourier: _named("shape", "size", "axes", "offset"),
    potentials.Bernoulli: _named("tau", "labels"),
    potentials.ExponentialPower: _named("tau", "power"),
    potentials.Gaussian: _named("tau"),
    potentials.Laplace: _named("tau"),
    potentials.Mixture: _named("weights", components=lambda mixture: list(mixture.components)),
    potentials.Sech2: _named("tau"),
    potentials.StudentT: _named("tau", "nu"),
    Rescaled: _named("potential", "factor"),
}

BUILDERS: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in ARGUMENTS} | {
    "Matrix": lambda **arguments: _matrix_from(op.Matrix, **arguments),
    "Radon": lambda **arguments: _matrix_from(op.Radon, **arguments),
    "Wavelet": _wavelet_from,
}
