"""An operator made of two functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, as_complex, batch_of, in_field
from torchslm._utils.tracing import shape_of
from torchslm.operators.base import LinearOperator

Map = Callable[[Tensor], Tensor]


class FunctionOperator(LinearOperator):
    """Wraps a linear function, its adjoint, and a fast `normal` if there is one.

    Without an `adjoint`, autograd finds it, at the cost of one more forward product each time. The
    functions take any leading batch axes. With ``batched=False`` they take one item, and are called
    in a loop.

    >>> running_sum = FunctionOperator(lambda x: x.cumsum(-1), in_shape=3, out_shape=3)
    >>> running_sum.adjoint(torch.tensor([1.0, 2.0, 3.0]))
    tensor([6., 5., 3.])
    """

    _wraps_foreign_code = True

    def __init__(
        self,
        forward: Map,
        adjoint: Map | None = None,
        in_shape: int | Sequence[int] | None = None,
        out_shape: int | Sequence[int] | None = None,
        *,
        normal: Map | None = None,
        batched: bool = True,
    ) -> None:
        if not (callable(forward) and (adjoint is None or callable(adjoint))):
            raise TypeError("forward must be a function, and adjoint a function or None")
        if in_shape is None or out_shape is None:
            raise TypeError("FunctionOperator needs an in_shape and an out_shape")
        super().__init__(in_shape, out_shape)
        self._forward, self._adjoint, self._normal = forward, adjoint, normal
        self._batched = batched

    def extra_repr(self) -> str:
        name = getattr(self._forward, "__name__", type(self._forward).__name__)
        return f"{name}, {super().extra_repr()}"

    def forward(self, x: Tensor) -> Tensor:
        return self._call("forward", self._forward, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is not None:
            return self._call("adjoint", self._adjoint, y, self.out_shape, self.in_shape)
        self._check_output(y)
        try:
            return self._pull_back(y, y.dtype)
        except (RuntimeError, TypeError):
            pass
        # A function such as `rfft` gives complex values, but takes only real ones.
        try:
            return self._pull_back(y, y.dtype.to_real())
        except RuntimeError as error:
            raise ValueError(
                f"autograd cannot find the adjoint of FunctionOperator({self.extra_repr()}); "
                f"pass one. It failed with: {error}"
            ) from error

    def _pull_back(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """The gradient of Re⟨forward(x), y⟩ for an x of `dtype`."""
        # In inference mode, torch 2.9 gives zero for every derivative.
        has_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(has_graph):
            x = y.new_zeros(*batch_of(y, len(self.out_shape)), *self.in_shape, dtype=dtype)
            image, pull_back, *_ = torch.func.vjp(self.forward, x)
            if image.is_complex() and not y.is_complex():
                return self.adjoint(as_complex(y))
            return pull_back(in_field(y, image.dtype).clone())[0]

    def normal(self, x: Tensor) -> Tensor:
        if self._normal is None:
            return super().normal(x)
        return self._call("normal", self._normal, x, self.in_shape, self.in_shape)

    def _call(self, name: str, function: Map, x: Tensor, source: Shape, target: Shape) -> Tensor:
        self._check(x, source)
        batch = batch_of(x, len(source))
        if self._batched:
            y = function(x)
        else:
            y = torch.stack([function(item) for item in x.reshape(-1, *source).unbind()])
            y = y.reshape((*batch, *y.shape[1:]))
        due = (*shape_of(x)[: len(batch)], *target)
        if shape_of(y) != due:
            hint = "; if it takes one item at a time, pass batched=False" * bool(batch)
            raise ValueError(
                f"the {name} function returned shape {shape_of(y)} where {due} "
                f"was due{hint if self._batched else ''}"
            )
        return y
