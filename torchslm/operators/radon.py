"""Parallel-beam tomography."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchslm._utils.checks import as_shape, count, require_finite
from torchslm._utils.tensors import Shape, as_tensor, like
from torchslm.operators.base import LinearOperator
from torchslm.operators.matrix import Matrix

# Radians, for the central difference that differentiates the matrix.
_STEP = 1e-6


class Radon(Matrix):
    """Projections ``(angles, detectors)`` of a 2-D image, as a sparse matrix.

    Pixels are unit squares and detectors are one pixel wide, both centred on the image's middle.
    At an angle θ, in radians, a detector measures the area integral over its strip of
    column·cos θ + row·sin θ, so θ = 0 sums down the columns. By default the detectors span the
    image's diagonal. The matrix takes about 60 bytes for each pixel and angle.

    Angles that require a gradient get one, and the matrix is built anew whenever they have moved.

    >>> Radon((2, 3), [0.0], detectors=3)(torch.ones(2, 3))
    tensor([[2., 2., 2.]])
    """

    angles: Tensor
    # For learnable angles: the matrix and its derivative, each with the angles that it is for.
    _built: dict[bool, Any] | None = None

    def __init__(self, shape: Sequence[int], angles: Any, *, detectors: int | None = None) -> None:
        shape, angles = as_shape(shape), as_tensor(angles)
        if len(shape) != 2 or angles.ndim != 1 or len(angles) == 0:
            raise ValueError("Radon needs a 2-D shape and a flat list of one or more angles")
        require_finite(angles, "angles")
        size = math.ceil(math.hypot(*shape)) if detectors is None else count(detectors, "detectors")
        if angles.requires_grad or isinstance(angles, torch.nn.Parameter):
            LinearOperator.__init__(self, shape, (len(angles), size))
            self._store("angles", angles)
            self._built = {}
        else:
            matrix = _projections(shape, angles.tolist(), size)
            super().__init__(matrix, in_shape=shape, out_shape=(len(angles), size))

    def __getattr__(self, name: str) -> Any:
        if name in ("values", "pattern") and self._built is not None:
            return getattr(self._present(derivative=False), name)
        return super().__getattr__(name)

    def forward(self, x: Tensor) -> Tensor:
        if not self._has_graph:
            return super().forward(x)
        return super().forward(x) + self._turn(x) * self._present(derivative=True)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        if not self._has_graph:
            return super().adjoint(y)
        return super().adjoint(y) + self._present(derivative=True).adjoint(self._turn(y) * y)

    @property
    def _has_graph(self) -> bool:
        return self._built is not None and self.angles.requires_grad and torch.is_grad_enabled()

    def _turn(self, reference: Tensor) -> Tensor:
        """Zero for each projection, with the gradient of its angle."""
        return like(self.angles - self.angles.detach(), reference)[:, None]

    def _present(self, *, derivative: bool) -> Matrix:
        """The matrix at the present angles, or the derivative of each of its rows in its angle."""
        assert self._built is not None
        angles, device, size = self.angles.tolist(), self.angles.device, self.out_shape[1]
        if self._built.get(derivative, [None])[0] != (angles, device):
            require_finite(self.angles, "angles")
            steps = [(_STEP, 0.5 / _STEP), (-_STEP, -0.5 / _STEP)] if derivative else [(0, 1)]
            matrix = sum(
                weight * _projections(self.in_shape, [a + step for a in angles], size)
                for step, weight in steps
            )
            with torch.inference_mode(False):
                built = Matrix(matrix, in_shape=self.in_shape, out_shape=self.out_shape).to(device)
            self._built[derivative] = (angles, device), built
        return self._built[derivative][1]

    def _normal_diagonal(self, weight: Tensor) -> Tensor | None:
        """Withheld, since a circulant preconditioner suits tomography far better."""
        return None

    def _masked(self, mask: Tensor) -> LinearOperator | None:
        """Drop the masked rays from the matrix, so that products pay only for the others."""
        if self._built is not None:
            return None
        assert self.pattern is not None
        arrays = (self.values, self.pattern.columns, self.pattern.row_starts)
        values, columns, starts = (array.detach().cpu().numpy() for array in arrays)
        size = math.prod(self.out_shape), math.prod(self.in_shape)
        matrix = scipy.sparse.csr_array((values, columns, np.append(starts, len(values))), size)
        keep = scipy.sparse.diags(mask.expand(self.out_shape).flatten().cpu().double().numpy())
        masked = Radon.__new__(Radon)
        Matrix.__init__(masked, keep @ matrix, in_shape=self.in_shape, out_shape=self.out_shape)
        return masked.to(self.values.device)


def _projections(shape: Shape, angles: list[float], detectors: int) -> Any:
    return scipy.sparse.vstack([_projection(shape, angle, detectors) for angle in angles])


def _projection(shape: Shape, angle: float, detectors: int) -> Any:
    """A pixel's shadow is a trapezoid of unit area, which falls on at most three detectors."""
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in shape)
    centres = np.add.outer(rows * math.sin(angle), columns * math.cos(angle)).ravel()
    centres += detectors / 2
    narrow, wide = sorted([abs(math.sin(angle)), abs(math.cos(angle))])
    edges = np.floor(centres) + np.arange(-1, 3)[:, None]

    def ramp(t: np.ndarray) -> np.ndarray:
        """The integral of a unit step that rises over the width `narrow`."""
        rising = np.clip(t + narrow / 2, 0, narrow)
        return rising**2 / (2 * max(narrow, 1e-300)) + np.maximum(t - narrow / 2, 0)

    shares = np.diff(ramp(edges - centres + wide / 2) - ramp(edges - centres - wide / 2), axis=0)
    hit = (shares > 1e-12) & (edges[:-1] >= 0) & (edges[:-1] < detectors)
    indices = edges[:-1][hit].astype(np.int64), np.nonzero(hit)[1]
    return scipy.sparse.csr_array((shares[hit] / wide, indices), shape=(detectors, len(centres)))
