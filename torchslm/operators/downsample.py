"""Downsampling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torchslm._utils.checks import as_shape, count
from torchslm.operators.axis_matrix import Separable
from torchslm.operators.kernel import KernelOperator


class Downsample(KernelOperator):
    """Keep every `factor`-th sample, from the first; or, with `average`, the mean of each block.

    `factor` is one number for all axes, or one for each. A last block may be short.

    >>> import torch
    >>> Downsample(5, 2, average=True)(torch.arange(5.0))
    tensor([0.5000, 2.5000, 4.0000])
    """

    def __init__(
        self, shape: int | Sequence[int], factor: int | Sequence[int], *, average: bool = False
    ) -> None:
        shape = as_shape(shape)
        factors = factor if isinstance(factor, Sequence) else [factor] * len(shape)
        if len(factors) != len(shape):
            raise ValueError(f"shape {shape} needs {len(shape)} factors, got {len(factors)}")
        pairs = zip(shape, factors, strict=True)
        matrices = [_blocks(size, count(step, "factor"), average) for size, step in pairs]
        super().__init__(shape, [matrix.shape[0] for matrix in matrices])
        self.factor, self.average = tuple(factors), average
        self._stage = Separable(dict(enumerate(matrices, start=-len(shape))))

    def _plain_forward(self, x: Tensor) -> Tensor:
        return self._stage(x)

    def _plain_adjoint(self, y: Tensor) -> Tensor:
        return self._stage(y, transpose=True)


def _blocks(size: int, factor: int, average: bool) -> Any:
    samples = np.arange(0, size, 1 if average else factor)
    blocks = samples // factor
    weights = 1 / np.bincount(blocks)[blocks]
    return scipy.sparse.csr_array((weights, (blocks, samples)), shape=(blocks[-1] + 1, size))
