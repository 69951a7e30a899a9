"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which of our extras installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{module} is not installed ({error}); in a checkout, run: pip install ".[{extra}]"'
        ) from error
