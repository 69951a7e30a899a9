"""The real and the imaginary part, which are linear over the reals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, as_complex
from torchslm._utils.tracing import is_eager
from torchslm.operators.base import LinearOperator


class Real(LinearOperator):
    """Re(u). Its adjoint embeds, so ``Fourier(shape) @ Real(shape).H`` has a real unknown."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, shape)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return x.real

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return as_complex(y.real)


class Imag(LinearOperator):
    """Im(u), as a real tensor. Its adjoint multiplies by i."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, shape)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        if not x.is_complex():
            return torch.zeros_like(x)
        # `vmap` has no rule for the imaginary part of a lazy conjugate.
        return x.imag if is_eager(x) else x.resolve_conj().imag

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return torch.complex(y.real.new_zeros(()), y.real)

    def _spectrum(self, modulation: Tensor) -> Tensor:
        """Half of a complex wave is imaginary, on average over its phase."""
        power = abs2(modulation).mean(tuple(range(-len(self.in_shape), 0)), keepdim=True)
        return power * (modulation.is_complex() / 2)

    def _local_weight(self, weight: Tensor) -> Tensor:
        return weight

    def _add_weighted_normal(self, weight: Tensor, x: Tensor, out: Tensor) -> bool:
        if x.is_complex():
            out.imag.addcmul_(weight, x.imag)
        return True
