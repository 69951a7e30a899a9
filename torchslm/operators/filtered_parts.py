"""The coefficients of a nearly real image under a filter, along and across its phase."""

from typing import Any

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, as_complex, as_tensor, is_constant, like, times
from torchslm.operators.base import LinearOperator
from torchslm.operators.shortcuts import WeightedFilter


class FilteredParts(LinearOperator):
    """u ↦ (a·Re w, b·Im w, 0), where w = conj(phase) · ifftn(response · fftn(phase · u)).

    The output is real, ``(3, *shape)``. Its last row is zero, so that a term's offset can put a
    constant into each pixel's group.

    Args:
        response: real and positive, ``(..., *shape)``, in the order of `torch.fft.fftn`.
        phase: of size 1, like `response`. The filter acts on phase · u, as a Fourier encoding does.
        scales: the positive a and b, ``(..., 2, *shape)``.
        ndim: the number of axes of `shape`. Those before them are a batch.
    """

    response: Tensor
    phase: Tensor
    scales: Tensor
    _has_full_rank = True

    def __init__(self, response: Any, phase: Any, scales: Any, ndim: int) -> None:
        shape = as_tensor(response).shape[-ndim:]
        super().__init__(shape, (3, *shape))
        self.ndim, self._axes, self._rows = ndim, tuple(range(-ndim, 0)), -ndim - 1
        for name, value in (("response", response), ("phase", phase), ("scales", scales)):
            self._store(name, value)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        w = self._filtered(as_complex(x))
        a, b = like(self.scales, x).unbind(self._rows)
        along = a * w.real
        return torch.stack([along, b * w.imag, torch.zeros_like(along)], self._rows)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        a, b = like(self.scales, y).unbind(self._rows)
        along, across, _ = y.real.unbind(self._rows)
        return self._filtered(torch.complex(a * along, b * across))

    def _filtered(self, x: Tensor) -> Tensor:
        phase, response = like(self.phase, x), as_complex(like(self.response, x))
        spectrum = times(torch.fft.fftn(phase * x, dim=self._axes), response)
        return times(torch.fft.ifftn(spectrum, dim=self._axes), phase.conj().resolve_conj())

    def _filter_phase(self) -> Tensor:
        return self.phase

    def _spectrum(self, modulation: Tensor) -> Tensor:
        gain = like(self.scales, modulation).square().mean((self._rows, *self._axes))
        return gain.reshape(*gain.shape, *(1,) * self.ndim) * abs2(like(self.response, modulation))

    def _as_filter(self, weight: Tensor) -> WeightedFilter | None:
        if not is_constant(weight, self._rows):
            return None
        along, across = (weight * like(self.scales, weight).square()).unbind(self._rows)
        return WeightedFilter(like(self.response, weight), like(self.phase, weight), along, across)
