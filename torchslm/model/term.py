"""One factor of a model."""

from typing import Any

import scipy.sparse.linalg
from torch import Tensor

from torchslm._utils.checks import batch_over, require_finite
from torchslm._utils.module import Module
from torchslm._utils.tensors import abs2, like, total
from torchslm.model.groups import Grouping
from torchslm.operators import LinearOperator, Matrix
from torchslm.potentials import Potential


class Term(Module):
    """The factor Π t(sᵢ), with s = operator(u) − offset.

    `groups` makes the potential act on Euclidean norms. It is an axis of the operator's output, or
    an integer label for each coefficient. The potential's parameters are then per group, in the
    order of the labels. A complex coefficient is always a group of its two parts.

    >>> import torch
    >>> from torchslm.operators import Identity
    >>> from torchslm.potentials import Laplace
    >>> Term(Identity(3), Laplace(1.0), groups=[0, 0, 1])(torch.tensor([3.0, 4.0, -1.0]))
    tensor(6.)
    """

    offset: Tensor | None

    def __init__(
        self, operator: LinearOperator, potential: Potential, groups: Any = None, offset: Any = None
    ) -> None:
        super().__init__()
        operator = as_operator(operator, "a term's operator")
        if not isinstance(potential, Potential):
            raise TypeError(f"a term needs a Potential, got {type(potential).__name__}")
        self.operator, self.potential = operator, potential
        self._grouping = Grouping(groups, operator.out_shape)
        self._store("offset", offset)
        if self.offset is not None:
            batch_over(self.offset, operator.out_shape, "an offset")
            require_finite(self.offset, "the offset")

    def forward(self, u: Tensor) -> Tensor:
        """The penalty −Σ log t(sᵢ) of `u`, for each item of a batch."""
        s = self._coefficients(u)
        if not self._grouping.trivial:
            x = self._grouping.sum(abs2(s))
            # Masked on both sides of the root, whose gradient is infinite at zero.
            s = x.where(x > 0, 1).sqrt().where(x > 0, 0)
        return total(self.potential(s), len(self._grouping.shape))

    def _with(self, potential: Potential) -> "Term":
        """The same operator, groups and offset under another potential."""
        term = Term(self.operator, potential, offset=self.offset)
        term._grouping = self._grouping
        return term

    def _coefficients(self, u: Tensor) -> Tensor:
        s = self.operator(u)
        return s if self.offset is None else s - like(self.offset, s)


def as_operator(operator: Any, name: str) -> LinearOperator:
    """One of our operators as it is, and one of SciPy's wrapped."""
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        return Matrix(operator)
    if not isinstance(operator, LinearOperator):
        raise TypeError(
            f"{name} must be a LinearOperator, got {type(operator).__name__}; "
            "wrap a matrix in torchslm.operators.Matrix"
        )
    return operator
