"""Keeping an iterative solve out of the transforms that cannot follow it."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import torch


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compiler.disable`, without the seconds that importing the compiler takes."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*arguments, **options)

    return call


def require_eager(module: torch.nn.Module) -> None:
    """A solve stops by its data and has its own backward pass, which no tracer can record."""
    if torch._C._functorch.maybe_current_level() is not None:
        used, remedy = "torch.func", "it takes a batch as it is, and torch.autograd.grad works"
    elif torch.compiler.is_exporting() or torch.jit.is_tracing():
        used, remedy = "torch.export or torch.jit.trace", "torch.compile works round it"
    else:
        return
    raise RuntimeError(
        f"{type(module).__name__} cannot run under {used}, since its solve stops when its data "
        f"say so; {remedy}"
    )
