"""A test kit for your own operators. It needs no test framework, and works under any."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.tensors import as_tensor, batch_of, in_field, inner, seeded, white_noise
from torchslm.operators.base import LinearOperator, reference_tensor
from torchslm.operators.soundness import agree, describe, first_fault

__all__ = ["check_operator"]


def check_operator(
    operator: LinearOperator,
    reference: Callable[[Any], Any] | None = None,
    *,
    dtypes: Sequence[torch.dtype] = (torch.float64, torch.complex128),
    tol: float | None = None,
    gradients: bool = True,
) -> None:
    """Raise an `AssertionError` that names the fault, unless `operator` does all that solvers need.

    It must be linear over the reals, with the right `adjoint` and `normal`. All three maps must
    take any leading batch axes, leave their input alone, and keep its precision and device.

    Args:
        operator: it is tried on the device of its own tensors.
        reference: the same map on one NumPy array, written independently.
        dtypes: the types of input to try.
        tol: the relative error to allow; by default 1e-10 in double precision, and 1e-4 in single.
        gradients: also check that autograd finds the adjoint, as training through a solver needs.

    >>> from torchslm.operators import FunctionOperator
    >>> check_operator(FunctionOperator(lambda x: 2 * x, lambda y: 2 * y, 3, 3), lambda x: x + x)
    >>> check_operator(FunctionOperator(lambda x: 2 * x, lambda y: y / 2, 3, 3))
    ... # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: FunctionOperator(...) has an adjoint that is 0.25 times the true one: ...
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(f"expected a LinearOperator, got {type(operator).__name__}")
    if not dtypes:
        raise ValueError("dtypes must name at least one type to try")
    for dtype in dtypes:
        zero = reference_tensor(operator).to(dtype)
        limit = tol if tol is not None else 1e-10 if zero.real.dtype == torch.float64 else 1e-4
        with torch.no_grad():
            fault = first_fault(operator, zero, limit) or _fault(operator, reference, zero, limit)
        if gradients and not fault:
            fault = _gradient_fault(operator, zero, limit)
        if fault:
            raise AssertionError(f"{describe(operator)} {fault} (on {dtype})")


def _fault(
    operator: LinearOperator, reference: Callable[[Any], Any] | None, zero: Tensor, tol: float
) -> str | None:
    """What a solver's own quick check has no time for."""
    generator, source = seeded(1), operator.in_shape
    x, other = white_noise((2, *source), zero, generator)
    image = operator(x)
    if reference is not None:
        expected = as_tensor(reference(x.cpu().numpy())).to(image.device)
        if not agree(image, expected, tol):
            return "differs from the reference"
    if not agree(operator(3 * other - 2 * x) + 2 * image, 3 * operator(other), 10 * tol):
        return "is not linear"
    own = batch_of(image, len(operator.out_shape))
    for name, function, shape, like in [
        ("forward", operator.__call__, source, zero),
        ("adjoint", operator.adjoint, operator.out_shape, image),
        ("adjoint", operator.adjoint, operator.out_shape, zero),
        ("normal", operator.normal, source, zero),
    ]:
        # Two batch axes, in an order that is not that of memory.
        batch = white_noise((3, 2, *own, *shape), like, generator).transpose(0, 1)
        result = function(batch)
        if result.device != zero.device or result.real.dtype != zero.real.dtype:
            return f"returns {result.dtype} on {result.device} from its {name} map"
        if not agree(
            result, torch.stack([torch.stack([*map(function, row)]) for row in batch]), tol
        ):
            return f"mishandles two batch axes, or strided inputs, in its {name} map"
    if not agree(operator(x), image, tol):
        return "gives another result on a second call"
    return None


def _gradient_fault(operator: LinearOperator, zero: Tensor, tol: float) -> str | None:
    generator, ndim = seeded(2), len(operator.out_shape)
    own = batch_of(operator(zero.new_zeros(operator.in_shape)), ndim)
    x = white_noise((*own, *operator.in_shape), zero, generator).requires_grad_()
    with torch.enable_grad():
        image = operator(x)
        y = white_noise(image.shape, image, generator)
        product = inner(image, y, ndim).sum()
    found = torch.autograd.grad(product, x, allow_unused=True)[0] if image.requires_grad else None
    found = torch.zeros_like(x) if found is None else found
    if not agree(found, in_field(operator.adjoint(y).detach(), x.dtype), tol):
        return "has a gradient that is not its adjoint; pass gradients=False if it needs none"
    return None
