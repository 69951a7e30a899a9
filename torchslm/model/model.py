"""The sparse linear model."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchslm._utils.checks import batch_over, require_positive
from torchslm._utils.module import Module
from torchslm.model.term import Term, as_operator
from torchslm.operators import LinearOperator


class SparseLinearModel(Module):
    """P(u | y) ∝ N(y | X u, σ²) · Π terms, where X is `operator` and σ is `noise_std`.

    `noise_std` is per real component: a number, or a tensor that broadcasts over the measurements.
    An output that X never reaches, such as a sample outside a mask, is not a measurement, and its
    entry in y is ignored. With ``operator=None`` there is no Gaussian likelihood, and y is None.

    The unknown u is complex if Xᴴy is. With no X, it is complex if a term's adjoint is.
    """

    noise_std: Tensor

    def __init__(
        self, operator: LinearOperator | None, terms: Sequence[Term], noise_std: Any = 1.0
    ) -> None:
        super().__init__()
        if isinstance(terms, Term) or not terms or not all(isinstance(t, Term) for t in terms):
            raise TypeError("terms must be a list of one or more Term(operator, potential)")
        operator = None if operator is None else as_operator(operator, "a model's operator")
        self.operator = operator
        self.terms: Any = nn.ModuleList(terms)
        self._store("noise_std", noise_std)
        require_positive(self.noise_std, "noise_std")
        shapes = {f"term {index}": term.operator.in_shape for index, term in enumerate(terms)}
        if operator is not None:
            batch_over(self.noise_std, operator.out_shape, "noise_std")
            shapes["the model's operator"] = operator.in_shape
        if len(set(shapes.values())) > 1:
            listed = ", ".join(f"{name} takes {shape}" for name, shape in shapes.items())
            sizes = sorted({math.prod(shape) for shape in shapes.values()})
            if sizes[-1] == sizes[0] + 1:
                listed += (
                    "; for an intercept, use Matrix(X, intercept=True), and "
                    f"Selection({sizes[-1]}, range({sizes[0]})) in a term that leaves it free"
                )
            raise ValueError(f"the operators disagree on the shape of the unknown: {listed}")
        self.in_shape = terms[0].operator.in_shape
