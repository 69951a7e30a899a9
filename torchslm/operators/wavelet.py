"""The orthonormal discrete wavelet transform."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._utils.checks import as_axes, count
from torchslm.operators import native
from torchslm.operators.axis_matrix import Separable
from torchslm.operators.filter_bank import analysis_matrix, orthonormal_filter, tap_pairs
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
        self._bank = tap_pairs(low_pass)
        self._stages: Any = nn.ModuleList()
        self._corners: list[tuple[Any, ...]] = []
        sizes = list(self.in_shape)
        for _ in range(self.levels):
            self._corners.append((..., *(slice(size) for size in sizes)))
            matrices = {axis: analysis_matrix(low_pass, sizes[axis]) for axis in self.axes}
            self._stages.append(Separable(matrices))
            for axis in self.axes:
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
        if native.suits(x, self.axes):
            return self._native(native.Task.WAVELET_FORWARD, x)
        y = self._stages[0](x)
        for level in range(1, self.levels):
            corner = self._corners[level]
            y[corner] = self._stages[level](y[corner])
        return y

    def _adjoint(self, y: Tensor) -> Tensor:
        if native.suits(y, self.axes):
            return self._native(native.Task.WAVELET_ADJOINT, y)
        x = y.clone()
        for level in range(self.levels - 1, 0, -1):
            corner = self._corners[level]
            x[corner] = self._stages[level](x[corner], transpose=True)
        return self._stages[0](x, transpose=True)

    def _plain_forward(self, x: Tensor) -> Tensor:
        for stage, corner in zip(self._stages, self._corners, strict=True):
            x = self._pasted(stage(self._corner(x, corner)), x, corner)
        return x

    def _plain_adjoint(self, y: Tensor) -> Tensor:
        for stage, corner in reversed(list(zip(self._stages, self._corners, strict=True))):
            y = self._pasted(stage(self._corner(y, corner), transpose=True), y, corner)
        return y

    def _corner(self, x: Tensor, corner: tuple[Any, ...]) -> Tensor:
        for axis in self.axes:
            x = x.narrow(axis, 0, corner[axis].stop)
        return x

    def _pasted(self, part: Tensor, x: Tensor, corner: tuple[Any, ...]) -> Tensor:
        """A copy of `x` with `part` in its `corner`."""
        window = list(corner)
        for axis in self.axes:
            if corner[axis].stop < self.in_shape[axis]:
                window[axis] = slice(corner[axis].stop, None)
                part = torch.cat([part, x[tuple(window)]], axis)
            window[axis] = slice(None)
        return part

    def _add_weighted_normal(self, weight: Tensor, x: Tensor, out: Tensor) -> bool:
        if not native.suits(x, self.axes):
            return False
        self._native(native.Task.WAVELET_NORMAL, x, weight=weight, out=out)
        return True

    def _native(self, task: native.Task, x: Tensor, **tensors: Tensor) -> Tensor:
        shape, bank = self.in_shape[-len(self.axes) :], torch.from_numpy(self._bank)
        return native.run(task, x, shape, bank=bank, levels=self.levels, **tensors)
