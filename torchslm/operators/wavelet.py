"""The orthonormal discrete wavelet transform."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._checks import as_axes, count
from torchslm.operators.filter_bank import FilterBank, orthonormal_filter
from torchslm.operators.kernel import KernelOperator


class Wavelet(KernelOperator):
    """An orthonormal, periodic wavelet transform of any size along `axes`.

    The coefficients have the input's shape, with the coarsest approximation in the first corner.
    Where every level has even sizes they equal PyWavelets' in mode "periodization". At an odd size
    the last sample passes unchanged into the detail band, which keeps the transform orthonormal.
    An axis stops being split when one sample is left.

    `wavelet` is the name of an orthogonal PyWavelets filter, or a `pywt.Wavelet`.

    >>> Wavelet(4, "haar", levels=2)(torch.ones(4)).round(decimals=5).abs()
    tensor([2., 0., 0., 0.])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        wavelet: Any = "db2",
        levels: int = 4,
        *,
        axes: Sequence[int] | None = None,
    ) -> None:
        super().__init__(shape, shape)
        self.axes, self.levels = as_axes(axes, self.in_shape), count(levels, "levels")
        low_pass = orthonormal_filter(wavelet)
        self.banks: Any = nn.ModuleDict()
        self._corners: list[tuple[Any, ...]] = []
        sizes = list(self.in_shape)
        for _ in range(self.levels):
            self._corners.append((..., *(slice(size) for size in sizes)))
            for axis in self.axes:
                self.banks[str(sizes[axis])] = FilterBank(low_pass, sizes[axis])
                sizes[axis] = max(sizes[axis] // 2, 1)
        self._approximation: tuple[Any, ...] = (..., *(slice(size) for size in sizes))

    def normal(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return x

    def level_map(self) -> Tensor:
        """The level of each coefficient: 0 for the finest details, `levels` for the approximation.

        Index a table with it to give each level its own τ.
        """
        level = torch.zeros(self.out_shape, dtype=torch.long, device="cpu")
        for corner in [*self._corners[1:], self._approximation]:
            level[corner] += 1
        return level

    def _forward(self, x: Tensor) -> Tensor:
        y = self._level(x, inverse=False)
        for corner in self._corners[1:]:
            y[corner] = self._level(y[corner], inverse=False)
        return y

    def _adjoint(self, y: Tensor) -> Tensor:
        x = y.clone()
        for corner in reversed(self._corners[1:]):
            x[corner] = self._level(x[corner], inverse=True)
        return self._level(x, inverse=True)

    def _level(self, x: Tensor, *, inverse: bool) -> Tensor:
        for axis in self.axes:
            x = self.banks[str(x.shape[axis])].filter(x, axis, inverse=inverse)
        return x.contiguous()
