"""The dual-tree complex wavelet transform."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._utils.checks import as_shape, count
from torchslm.operators.axis_matrix import Separable
from torchslm.operators.dual_tree_filters import level_matrices
from torchslm.operators.kernel import KernelOperator

# For each band: whether it is high-pass down the rows and along them, and its two orientations.
_DETAILS = [(1, 0, 0, 5), (1, 1, 1, 4), (0, 1, 2, 3)]
_APPROXIMATION = (0, 0, 6, 7)


class DualTree(KernelOperator):
    """The 2-D dual-tree complex wavelet transform of pytorch-wavelets, for any image size.

    It is nearly shift-invariant, has six orientations, and is four times overcomplete. The output
    is ``(2, N)``: the two trees' real and imaginary channel, so a term takes ``groups=0``. Along N
    run the levels from fine to coarse, each ``(6, h, w)`` flattened, and last the approximation as
    two more orientations.

    The filters are "near_sym_a" and "qshift_a". They run as sparse matrices, which makes the
    adjoint exact at every size, edges included.

    >>> DualTree((8, 8), levels=2).out_shape
    (2, 128)
    """

    def __init__(self, shape: Sequence[int], levels: int = 3) -> None:
        shape, levels = as_shape(shape), count(levels, "levels")
        if len(shape) != 2:
            raise ValueError(f"the dual-tree transform is for 2-D images, got shape {shape}")
        matrices = list(zip(*(level_matrices(size, levels) for size in shape), strict=True))
        grids = [(6, len(rows) // 4, len(columns) // 4) for rows, columns in matrices]
        grids[-1] = (8, *grids[-1][1:])
        sizes = [bands * height * width for bands, height, width in grids]
        super().__init__(shape, (2, sum(sizes)))
        self.levels, self._grids, self._sizes = levels, grids, sizes
        # The 1/√2 that makes the trees' sums and differences orthonormal is applied once, up front.
        matrices[0] = (matrices[0][0] * 0.5**0.5, matrices[0][1])
        self._stages: Any = nn.ModuleList(
            Separable({-1: columns, -2: rows}) for rows, columns in matrices
        )

    def level_map(self) -> Tensor:
        """The level of each of the N groups: 0 for the finest, `levels` for the approximation."""
        sizes = [*self._sizes[:-1], 3 * self._sizes[-1] // 4, self._sizes[-1] // 4]
        return torch.repeat_interleave(torch.tensor(sizes, device="cpu"))

    def _forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(*x.shape[:-2], *self.out_shape)
        for stage, part, grid in zip(self._stages, self._levels(y), self._grids, strict=True):
            filtered = stage(x)
            for (a, b, c, d), (real, imaginary, real2, imaginary2) in _bands(filtered, part):
                torch.sub(a, d, out=real)
                torch.add(b, c, out=imaginary)
                torch.add(a, d, out=real2)
                torch.sub(b, c, out=imaginary2)
            x = filtered[..., : 2 * grid[1], : 2 * grid[2]]
        return y

    def _adjoint(self, y: Tensor) -> Tensor:
        x = None
        for stage, part in reversed(list(zip(self._stages, self._levels(y), strict=True))):
            height, width = part.shape[-2:]
            filtered = y.new_empty(*y.shape[:-2], 4 * height, 4 * width)
            if x is not None:
                filtered[..., : 2 * height, : 2 * width] = x
            for (a, b, c, d), (real, imaginary, real2, imaginary2) in _bands(filtered, part):
                torch.add(real, real2, out=a)
                torch.add(imaginary, imaginary2, out=b)
                torch.sub(imaginary, imaginary2, out=c)
                torch.sub(real2, real, out=d)
            x = stage(filtered, transpose=True)
        assert x is not None
        return x

    def _plain_forward(self, x: Tensor) -> Tensor:
        levels = []
        for stage, (bands, height, width) in zip(self._stages, self._grids, strict=True):
            filtered, channels = stage(x), {}
            for down, along, first, second in _layout(bands):
                a, b, c, d = _trees(filtered, down, along, height, width)
                channels[first], channels[second] = (a - d, b + c), (a + d, b - c)
            level = torch.stack([channels[k][part] for part in (0, 1) for k in range(bands)], -3)
            levels.append(level.reshape(*x.shape[:-2], 2, bands * height * width))
            x = filtered[..., : 2 * height, : 2 * width]
        return torch.cat(levels, -1)

    def _plain_adjoint(self, y: Tensor) -> Tensor:
        quarters: dict[tuple[int, int], Tensor] = {}
        steps = zip(self._stages, self._levels(y), self._grids, strict=True)
        for stage, level, (bands, _, _) in reversed(list(steps)):
            real, imaginary = (channel.unbind(-3) for channel in level.unbind(-4))
            for down, along, first, second in _layout(bands):
                a, d = real[first] + real[second], real[second] - real[first]
                b, c = imaginary[first] + imaginary[second], imaginary[first] - imaginary[second]
                quarters[down, along] = _tiled(a, b, c, d)
            filtered = _tiled(*(quarters[down, along] for down in (0, 1) for along in (0, 1)))
            quarters[0, 0] = stage(filtered, transpose=True)
        return quarters[0, 0]

    def _levels(self, y: Tensor) -> list[Tensor]:
        parts = zip(y.split(self._sizes, -1), self._grids, strict=True)
        return [part.view(*part.shape[:-1], *grid) for part, grid in parts]


def _bands(filtered: Tensor, level: Tensor) -> Iterator[tuple[list[Tensor], list[Tensor]]]:
    """For each band, views of its four trees and of the four channels that they combine into."""
    bands, height, width = level.shape[-3:]
    blocks = [row.split(width, -1) for row in filtered.split(height, -2)]
    real, imaginary = (channel.unbind(-3) for channel in level.unbind(-4))
    for down, along, first, second in _layout(bands):
        trees = [blocks[2 * down + i][2 * along + j] for i in (0, 1) for j in (0, 1)]
        yield trees, [real[first], imaginary[first], real[second], imaginary[second]]


def _layout(bands: int) -> list[tuple[int, int, int, int]]:
    return _DETAILS if bands == 6 else [*_DETAILS, _APPROXIMATION]


def _trees(filtered: Tensor, down: int, along: int, height: int, width: int) -> list[Tensor]:
    """Views of one band's four trees."""
    rows = (filtered.narrow(-2, (2 * down + i) * height, height) for i in (0, 1))
    return [row.narrow(-1, (2 * along + j) * width, width) for row in rows for j in (0, 1)]


def _tiled(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """The block matrix of `a` and `b` over `c` and `d`."""
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)
