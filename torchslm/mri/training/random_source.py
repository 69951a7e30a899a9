"""Random numbers and random fields, from a private generator on the CPU."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchslm._utils.tensors import Shape, seeded

Item = TypeVar("Item")


class RandomSource:
    def __init__(self, seed: int) -> None:
        self.generator = seeded(seed)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(torch.rand((), generator=self.generator, device="cpu"))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def below(self, limit: int) -> int:
        return min(int(self.uniform(0, limit)), limit - 1)

    def happens(self, probability: float) -> bool:
        return self.uniform() < probability

    def choice(self, items: Sequence[Item]) -> Item:
        return items[self.below(len(items))]

    def normal(self, shape: Shape, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=dtype, device="cpu")

    def field(self, shape: Shape, length: float) -> Tensor:
        """A smooth field of about unit variance, which changes over `length` pixels."""
        knots = [max(math.ceil(size / length), 1) + 1 for size in shape[-2:]]
        values = self.normal((math.prod(shape[:-2]), 1, *knots))
        smooth = torch.nn.functional.interpolate(
            values, shape[-2:], mode="bicubic", align_corners=True
        )
        return smooth.reshape(shape)
