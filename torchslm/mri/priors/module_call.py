"""Calling a user's module on complex images, in whichever layout it takes."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchslm.mri.calibration.phase import unit

_Layout = tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]
# From complex ``(B, H, W)`` to the module's input; and from its output, with that image, back.
_LAYOUTS: dict[str, _Layout] = {
    "real and imaginary parts, (B, 2, H, W)": (
        lambda x: torch.stack([x.real, x.imag], 1),
        lambda y, x: torch.complex(y[:, 0], y[:, 1]),
    ),
    "magnitudes, (B, 1, H, W)": (lambda x: x.abs()[:, None], lambda y, x: y[:, 0] * unit(x)),
    "grey magnitudes, (B, 3, H, W)": (
        lambda x: x.abs()[:, None].repeat(1, 3, 1, 1),
        lambda y, x: y.mean(1) * unit(x),
    ),
    "complex (B, 1, H, W)": (lambda x: x[:, None].clone(), lambda y, x: y[:, 0]),
}


class ModuleCall:
    """Images are scaled so that their brightest pixel is 1. A volume is a batch of its planes."""

    def __init__(self, module: Callable[..., Tensor]) -> None:
        self._module, self._name = module, getattr(module, "__name__", type(module).__name__)
        self._layouts = dict(_LAYOUTS)
        arguments = _positional(module)
        if arguments[1:2] == ["physics"]:
            raise TypeError(
                f"{self._name} reconstructs from (y, physics), so it is no prior; pass a denoiser, "
                "or give this model's image to mri.assess"
            )
        self.takes_level = len(arguments) > 1

    def __call__(self, images: Tensor, ndim: int, level: Tensor | None) -> Tensor:
        """`level` is each item's noise, in the units of `images`."""
        items = images.reshape(-1, *images.shape[-ndim:])
        levels = [None] * len(items) if level is None else level.flatten().unbind()
        results = []
        with _evaluating(self._module):
            for item, sigma in zip(items, levels, strict=True):
                peak = item.abs().max().clamp_min(1e-12)
                extra = [] if sigma is None else [float((sigma / peak).detach())]
                planes = (item / peak).reshape(-1, *item.shape[-2:])
                results.append(peak * self._apply(planes, extra).reshape(item.shape))
        return torch.stack(results).reshape(images.shape)

    def _apply(self, x: Tensor, extra: list[float]) -> Tensor:
        """Tries each layout until one works, and then keeps to that."""
        failures = []
        for name, (inward, outward) in self._layouts.items():
            given = inward(x)
            try:
                y = self._run(self._placed(given), extra)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError, TypeError, AssertionError, IndexError) as error:
                failures.append(f"given {name}, it raised {type(error).__name__}: {error}")
                continue
            if not isinstance(y, Tensor) or y.shape != given.shape:
                found = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
                failures.append(f"given {name} of shape {tuple(given.shape)}, it returned {found}")
                continue
            if not bool(y.isfinite().all()):
                raise ValueError(f"the prior {self._name} returned NaN or infinite values")
            self._layouts = {name: (inward, outward)}
            return outward(y.to(given), x)
        raise ValueError(
            f"the prior {self._name} must return images of the shape that it is given; "
            + "; ".join(failures)
        )

    def _run(self, x: Tensor, extra: list[float]) -> Any:
        """The noise level is a number, or a tensor if the module needs one."""
        try:
            return self._module(x, *extra)
        except (AttributeError, TypeError):
            if not extra:
                raise
        return self._module(x, x.real.new_full((len(x),), extra[0]))

    def _placed(self, x: Tensor) -> Tensor:
        """On the device of the module's weights, and in their precision."""
        weights = self._module.parameters() if isinstance(self._module, nn.Module) else iter(())
        weight = next(weights, None)
        if weight is None:
            return x
        return (
            x.to(weight.device) if x.is_complex() else x.to(weight.device, weight.dtype.to_real())
        )


def _positional(module: Callable[..., Any]) -> list[str]:
    """The names of the image, and of a second argument if that is needed or is a noise level."""
    inner = module
    while isinstance(inner, nn.parallel.DistributedDataParallel | nn.DataParallel):
        inner = inner.module
    inner = getattr(inner, "_orig_mod", inner)
    try:
        found = inspect.signature(inner.forward if isinstance(inner, nn.Module) else inner)
    except ValueError:
        return ["x"]
    named = [p for p in found.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    levels = ("sigma", "ths", "noise_level", "noise_std", "physics")
    return [
        p.name for i, p in enumerate(named) if not i or p.default is p.empty or p.name in levels
    ]


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """Outside training, dropout must be off, and batch statistics must stay as they are."""
    is_used = isinstance(module, nn.Module) and not torch.is_grad_enabled()
    training = [each for each in module.modules() if each.training] if is_used else []
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True
