"""Refusing the transforms that an iterative solve cannot follow."""

import torch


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
