"""Conjugate gradients on the spectrum of the unknown, for models that are built from filters."""

from dataclasses import replace

from torch import Tensor

from torchslm._tensors import Map, add_all, as_complex
from torchslm.linalg.cg import Solution, conjugate_gradients
from torchslm.model.bases import Waves
from torchslm.model.block import Block
from torchslm.model.preconditioner import Preconditioner


class SpectralSystem:
    """A = Σ Bᵀ diag(weight) B and its circulant preconditioner, for a complex unknown's spectrum.

    There the preconditioner is a division, and a circulant block, such as one coil's masked Fourier
    transform, is a multiplication. A block that starts with a filter takes one FFT round trip in
    place of two. All other blocks share one round trip, which the preconditioner has saved.
    """

    def __init__(self, blocks: list[Block], weights: list[Tensor], even: Preconditioner) -> None:
        assert isinstance(even.basis, Waves)
        self._waves, self._inverse = even.basis, as_complex(1 / even.values)
        self._on_spectra: list[Map] = []
        self._on_images: list[Map] = []
        diagonals = []
        for block, weight, diagonal in zip(blocks, weights, even.parts, strict=True):
            if block.is_uniform(weight) and block.is_circulant:
                diagonals.append(diagonal)
            elif (product := block.normal_on_spectra(weight)) is not None:
                self._on_spectra.append(product)
            else:
                self._on_images.append(block.prepared(weight))
        self._diagonal = as_complex(add_all(diagonals)) if diagonals else None

    def solve(self, rhs: Tensor, rtol: float, atol: Tensor | float, max_iter: int) -> Solution:
        waves = self._waves
        solution = conjugate_gradients(
            self._product,
            waves.analyse(rhs, "ortho"),
            waves.space.ndim,
            precondition=lambda r: self._inverse * r,
            rtol=rtol,
            atol=atol,
            max_iter=max_iter,
        )
        return replace(solution, value=waves.synthesise(solution.value, "ortho"))

    def _product(self, spectrum: Tensor) -> Tensor:
        parts = [product(spectrum) for product in self._on_spectra]
        if self._on_images:
            x = self._waves.synthesise(spectrum, "ortho")
            parts.append(self._waves.analyse(add_all(p(x) for p in self._on_images), "ortho"))
        if self._diagonal is None:
            return add_all(parts)
        if not parts:
            return self._diagonal * spectrum
        return add_all(parts).addcmul_(self._diagonal, spectrum)
