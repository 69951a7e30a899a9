"""What a solver may ask of an operator, to be faster. No result depends on the answers."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchslm._utils.module import Module
from torchslm._utils.tensors import Map

if TYPE_CHECKING:
    from torchslm.operators.base import LinearOperator

_OURS = ("torchslm.operators.", "torchslm.nn.", "torchslm.mri.")


class WeightedFilter(NamedTuple):
    """The quadratic form Σ along·(Re w)² + across·(Im w)² of an image x.

    Here w = conj(phase) · ifftn(response · fftn(phase · x)), and the weights are positive.
    """

    response: Tensor
    phase: Tensor
    along: Tensor
    across: Tensor


class Shortcuts(Module):
    """The private half of `LinearOperator`. Each default says that there is no shortcut."""

    if TYPE_CHECKING:

        def adjoint(self, y: Tensor) -> Tensor: ...
        def normal(self, x: Tensor) -> Tensor: ...

    # Whether each output is a multiple of the input at the same place.
    _is_elementwise = False
    # Whether no input but zero gives zero.
    _has_full_rank = False
    # How many leading axes count inputs that do not affect each other. `_spectrum` is that of each.
    _separate_axes = 0

    def _normal_diagonal(self, weight: Tensor) -> Tensor | None:
        """The diagonal of Aᴴ diag(weight) A where that is cheap; `weight` has the output shape."""
        return None

    def _add_weighted_normal(self, weight: Tensor, x: Tensor, out: Tensor) -> bool:
        """Add Aᴴ diag(weight) A x to `out` in one pass, with no graph, if there is such a form."""
        return False

    def _local_weight(self, weight: Tensor) -> Tensor | None:
        """The mean weight of the rows that read each element, if rows read only neighbours."""
        return None

    def _prepared_normal(self, reference: Tensor) -> Map:
        """`normal` with its set-up done once, for inputs of the type of `reference`."""
        return self.normal

    def _prepared_under(self, outer: "LinearOperator", reference: Tensor) -> Map:
        """The `_prepared_normal` of `outer` after this operator."""
        middle = prepared_normal(outer, reference)
        return lambda x: self.adjoint(middle(self(x)))

    def _passes_through(self, axis: int) -> bool:
        """Whether `_prepared_normal` does the same at each index of the input's `axis`.

        It must then also take inputs with fewer entries there.
        """
        return False

    def _input_phase(self) -> Tensor | None:
        """A phase that the operator applies to its input before anything else."""
        return None

    def _filter_phase(self) -> Tensor | None:
        """The `phase` of `_as_filter`, or None if that is 1."""
        return None

    def _as_filter(self, weight: Tensor) -> WeightedFilter | None:
        """Aᴴ diag(weight) A for complex inputs, if it has that form."""
        return None

    def _spectrum(self, modulation: Tensor) -> Tensor | None:
        """‖A(modulation · w)‖² for each unit Fourier wave w, where probing would find it badly."""
        return None

    def _spectrum_under(self, outer: "LinearOperator", modulation: Tensor) -> Tensor | None:
        """The `_spectrum` of `outer` after this operator."""
        return None

    def _masked(self, mask: Tensor) -> "LinearOperator | None":
        """This operator with its outputs masked, where that form has a faster `normal`."""
        return None


def is_ours(operator: object) -> bool:
    """False for a user's subclass, which may override what the fast forms take for granted."""
    return type(operator).__module__.startswith(_OURS)


def prepared_normal(operator: Shortcuts, reference: Tensor) -> Map:
    """`normal` for many products in a row, during which the operator must not change."""
    return operator._prepared_normal(reference) if is_ours(operator) else operator.normal
