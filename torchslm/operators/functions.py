"""An operator made of two functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchslm._tensors import Shape, batch_of
from torchslm.operators.base import LinearOperator
from torchslm.operators.tracing import shape_of

Map = Callable[[Tensor], Tensor]


class FunctionOperator(LinearOperator):
    """Wraps a linear function and its adjoint, and a fast `normal` if there is one.

    The functions take any leading batch axes. With ``batched=False`` they take one item, and are
    called in a loop.

    >>> reverse = FunctionOperator(torch.flipud, torch.flipud, 3, 3, batched=False)
    >>> reverse(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[3., 2., 1.]])
    """

    def __init__(
        self,
        forward: Map,
        adjoint: Map,
        in_shape: int | Sequence[int],
        out_shape: int | Sequence[int],
        *,
        normal: Map | None = None,
        batched: bool = True,
    ) -> None:
        super().__init__(in_shape, out_shape)
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be functions")
        self._forward, self._adjoint, self._normal = forward, adjoint, normal
        self._batched = batched

    def forward(self, x: Tensor) -> Tensor:
        return self._call("forward", self._forward, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call("adjoint", self._adjoint, y, self.out_shape, self.in_shape)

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
