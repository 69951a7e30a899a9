"""Running the steps that a solve repeats most under `torch.compile`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_BACKEND: ContextVar[Any] = ContextVar("backend", default=None)
# A step is compiled anew for each precision, device and number of axes. Torch allows only 8.
_MOST_VERSIONS = 256


@contextmanager
def compiled(backend: str | Callable[..., Any] = "inductor") -> Iterator[None]:
    """Inside, solves run their hot steps under `torch.compile`, each as one whole graph.

    Those are the updates of conjugate gradients, the product with differences, the shrinkage of the
    MRI priors and their U-Net. Fusing them saves launches on a GPU. Results change only by
    rounding. The first solve of each shape waits for the compiler, so this pays over many solves.

    Args:
        backend: as for `torch.compile`.
    """
    dynamo = import_module("torch._dynamo")
    if not callable(backend) and backend not in dynamo.list_backends(exclude_tags=()):
        raise ValueError(f"backend must be a function or one of torch.compile's, got {backend!r}")
    token = _BACKEND.set(backend)
    try:
        with dynamo.config.patch(recompile_limit=_MOST_VERSIONS):
            yield
    finally:
        _BACKEND.reset(token)


def hot(step: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a step for `compiled`. It takes real tensors, since complex ones are not fused."""

    @cache
    def under(backend: Any) -> Callable[_Arguments, _Result]:
        return torch.compile(step, fullgraph=True, backend=backend)

    @wraps(step)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        backend = None if torch.compiler.is_compiling() else _BACKEND.get()
        return (step if backend is None else under(backend))(*arguments, **options)

    return call
