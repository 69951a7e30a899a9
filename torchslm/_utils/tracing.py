"""Telling plain execution from torch's transforms and tracers.

Fast paths write in place, or through pointers, where neither can follow. Operators ask here whether
they must keep to out-of-place torch operations instead.
"""

import warnings

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torchslm._utils.tensors import Shape

_PROXY, _PRE_DISPATCH = torch._C._TorchDispatchModeKey.PROXY, torch._C.DispatchKey.PreDispatch


def is_eager(x: Tensor) -> bool:
    """Whether operations on `x` simply run, followed by nothing but reverse-mode autograd."""
    return not (torch.compiler.is_compiling() or is_traced() or is_transformed(x))


def builds_graph(*tensors: Tensor) -> bool:
    """Whether autograd records an operation on these."""
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def is_traced() -> bool:
    """Whether `torch.jit.trace` or `make_fx` is recording, as for `torch.export` or `linearize`."""
    return not torch.compiler.is_dynamo_compiling() and (
        torch._C._is_tracing()
        or torch._C._get_dispatch_mode(_PROXY) is not None
        or torch._C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    )


def is_transformed(x: Tensor) -> bool:
    """Whether `torch.func` or forward-mode AD is at work, or `x` is a batch of gradients."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or is_vectorized(x)
    )


def is_vectorized(x: Tensor) -> bool:
    """Whether `x` has the hidden batch of autograd's ``vectorize`` or ``is_grads_batched``."""
    return not torch.compiler.is_dynamo_compiling() and _functorch.is_legacy_batchedtensor(x)


def shape_of(x: Tensor) -> Shape:
    """The shape in integers, for checks. Under `torch.jit.trace`, ``x.shape`` holds tensors."""
    if not torch._C._get_tracing_state():
        return tuple(x.shape)
    with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
        return tuple(int(size) for size in x.shape)
