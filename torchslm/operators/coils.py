"""Receive coils."""

from typing import Any

import torch
from torch import Tensor

from torchslm._checks import count, require_finite
from torchslm._tensors import Map, as_tensor, flatten, like, per_item
from torchslm.operators.base import LinearOperator
from torchslm.operators.pieces import CACHED
from torchslm.operators.shortcuts import is_ours, prepared_normal
from torchslm.operators.tracing import is_eager


class Coils(LinearOperator):
    """An image of `ndim` axes times each of the sensitivity `maps`, ``(..., coils, *shape)``.

    Axes before the coils are a batch. SENSE encoding is this followed by a Fourier transform:

    >>> from torchslm.operators import Fourier
    >>> coils = Coils(torch.ones(4, 8, 8))
    >>> sense = Fourier(coils.out_shape, torch.arange(8) % 2 == 0, axes=(1, 2)) @ coils
    >>> sense.in_shape, sense.out_shape
    ((8, 8), (4, 8, 8))
    """

    maps: Tensor

    def __init__(self, maps: Any, *, ndim: int = 2) -> None:
        maps = as_tensor(maps)
        if maps.ndim <= count(ndim, "ndim"):
            raise ValueError(
                f"maps need a coil axis and {ndim} image axes, got shape {tuple(maps.shape)}"
            )
        super().__init__(maps.shape[-ndim:], maps.shape[-ndim - 1 :])
        require_finite(maps, "a coil map")
        self._store("maps", maps)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return like(self.maps, x) * x.unsqueeze(-len(self.out_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return _summed(like(self.maps, y).conj(), y, -len(self.out_shape))

    def _prepared_under(self, outer: LinearOperator, reference: Tensor) -> Map:
        axis = -len(self.out_shape)
        is_apart = is_ours(outer) and outer._passes_through(axis)
        middle = prepared_normal(outer, reference)
        return ThroughCoils(like(self.maps, reference), axis, middle, is_apart)

    def _spectrum_under(self, outer: LinearOperator, modulation: Tensor) -> Tensor | None:
        each = outer._spectrum(self(modulation))
        return None if each is None else each.sum(-len(self.out_shape))

    def _input_phase(self) -> Tensor | None:
        """The phase of the strongest combination of the coils."""
        if not self.maps.is_complex():
            return None
        ndim = len(self.in_shape)
        maps = self.maps.detach()
        rows = flatten(maps, ndim)
        strongest = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -1]
        combined = (per_item(strongest.conj(), ndim) * maps).sum(-ndim - 1)
        return combined.sgn().where(combined != 0, 1)


class ThroughCoils:
    """x ↦ Σ conj(map) · middle(map · x), over the coils on `axis` of `maps`.

    If `middle` treats each coil alike and `apart`, a CPU takes a few at a time, within its cache.
    """

    def __init__(self, maps: Tensor, axis: int, middle: Map, apart: bool) -> None:
        self._maps, self._conjugates = maps, maps.conj().resolve_conj()
        self._axis, self._middle, self._apart = axis, middle, apart and maps.is_cpu

    def at_once(self, x: Tensor) -> int:
        """How many coils are taken together, for images like x."""
        return max(1, CACHED // max(x.numel(), 1)) if self._apart else self._maps.shape[self._axis]

    def combined(self, images: Tensor) -> Tensor:
        """Σ conj(map) · image."""
        return _summed(self._conjugates, images, self._axis)

    def __call__(self, x: Tensor) -> Tensor:
        axis, total = self._axis, None
        parts = (each.split(self.at_once(x), axis) for each in (self._maps, self._conjugates))
        for maps, conjugates in zip(*parts, strict=True):
            total = _summed(conjugates, self._middle(maps * x.unsqueeze(axis)), axis, total)
        assert total is not None
        return total


def _summed(conjugates: Tensor, y: Tensor, axis: int, total: Tensor | None = None) -> Tensor:
    """Adds to `total`, in place. A CPU is faster coil by coil, and a GPU with fewer launches."""
    if total is None and not y.is_cpu and y.shape[axis] > 2:
        return (conjugates * y).sum(axis)
    add = Tensor.addcmul_ if is_eager(y) else Tensor.addcmul
    for sensitivity, image in zip(conjugates.unbind(axis), y.unbind(axis), strict=True):
        total = sensitivity * image if total is None else add(total, sensitivity, image)
    assert total is not None
    return total
