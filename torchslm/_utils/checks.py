"""Argument checks, and the warning that solvers share."""

import math
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslm._utils.tensors import Shape

_PENDING: ContextVar[list[tuple[Tensor, str]] | None] = ContextVar("pending", default=None)


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance. Its result is returned all the same."""


def require(condition: Tensor, message: str) -> None:
    """Raise unless `condition` holds everywhere. Meta and fake tensors have no values and pass."""
    condition = torch.func.debug_unwrap(condition)
    if condition.untyped_storage().device.type == "meta":
        return
    if not condition.is_cpu and (pending := _PENDING.get()) is not None:
        pending.append((condition.all(), message))
    elif not bool(condition.all()):
        raise ValueError(message)


@contextmanager
def checks_together() -> Iterator[None]:
    """Inside, `require` does not wait for a GPU. The first failure is raised at the end."""
    pending: list[tuple[Tensor, str]] = []
    token = _PENDING.set(pending)
    try:
        yield
    finally:
        _PENDING.reset(token)
        answers = [holds.to(pending[0][0].device) for holds, _ in pending]
        if answers and not all(held := torch.stack(answers).tolist()):
            raise ValueError(pending[held.index(False)][1])


def require_positive(value: Tensor, name: str) -> None:
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}")
    require((value > 0) & value.isfinite(), f"{name} must be positive and finite")


def require_finite(value: Tensor, name: str) -> None:
    require(value.isfinite(), f"{name} contains NaN or infinite values")


def count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an integer of at least `minimum`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def tolerance(value: float) -> float:
    if not (value >= 0 and math.isfinite(value)):
        raise ValueError(f"tol must be zero or positive, got {value}")
    return float(value)


def as_shape(shape: int | Sequence[int]) -> Shape:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(count(size, "each size in a shape", 0) for size in sizes)


def as_axis(axis: int, shape: Shape) -> int:
    """An axis of `shape`, counted from the end so that it survives batching."""
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis {axis} is out of range for shape {shape}")
    return axis % len(shape) - len(shape)


def as_axes(axes: Sequence[int] | None, shape: Shape) -> tuple[int, ...]:
    """Distinct axes of `shape`, counted from the end; all of them for None."""
    found = tuple(as_axis(a, shape) for a in (range(len(shape)) if axes is None else axes))
    if not found or len(set(found)) != len(found):
        raise ValueError(f"axes must name one or more distinct axes of {shape}, got {axes}")
    return found


def batch_over(value: Tensor, shape: Shape, name: str) -> Shape:
    """The batch axes of a tensor that must broadcast over items of `shape`."""
    sizes = zip(reversed(value.shape), reversed(shape), strict=False)
    if any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} of shape {tuple(value.shape)} does not broadcast to {shape}")
    return tuple(value.shape[: max(value.ndim - len(shape), 0)])


def common_batch(batches: dict[str, Shape]) -> Shape:
    try:
        # Torch's function of this name imports SymPy, which takes half a second.
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {batch}" for name, batch in batches.items() if batch)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
