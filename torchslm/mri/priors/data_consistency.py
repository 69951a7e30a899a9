"""The step that puts the data back, between the steps of an iterative prior."""

import time
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchslm._utils.tensors import Map, abs2, as_complex, per_item, ratio
from torchslm.callbacks import Callback, Step
from torchslm.linalg.fixed_steps import fixed_steps
from torchslm.mri.calibration.phase import quadrature_ratio
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.imaging.smoothing import blur
from torchslm.operators.shortcuts import prepared_normal

_START_STEPS = 8
# For a scan with no centre: rounds, the steps in each, and the width of the brightness in pixels.
_UNFOLDINGS, _UNFOLDING_STEPS, _BRIGHTNESS_WIDTH = 3, 12, 3.0
# Errors in the maps would be amplified without limit at a high signal-to-noise ratio.
_LEAST_DAMPING = 0.01


class NormalEquations:
    """A scan's normal equations, in units of each item's own `scale`, its root mean square."""

    def __init__(self, scan: CalibratedScan, scale: Tensor | None = None) -> None:
        """With a `scale` given, `start` is the plain adjoint, which costs no solve."""
        self.scan, self.ndim = scan, scan.ndim
        self._axes = self._coupled = tuple(range(-scan.ndim, 0))
        self.normal = prepared_normal(scan.encoding, scan.kspace)
        """The encoding's XᴴX."""
        self._spectrum = None if scan.trajectory is None else _density(scan)
        self.line_axis, back = scan.line_axis(), scan.encoding.adjoint(scan.y)
        start, self.scale = self._started(back) if scale is None else (back / scale, scale)
        self._back = back / self.scale
        self.start = start
        """The zero-filled image, or its like for a trajectory or a scan with no centre."""
        self.noise_std = per_item(scan.noise_std, scan.ndim) / self.scale

    def _started(self, back: Tensor) -> tuple[Tensor, Tensor]:
        """A first image over its root mean square, and that."""
        peak = back.detach().abs().amax(self._axes, keepdim=True)
        peak = peak.where(peak > 0, 1)
        start = back / peak
        if self.scan.trajectory is not None:
            start = self._solve(self.normal, start, start.real.new_full((), 0.1), _START_STEPS)
        elif self.scan.lacks_centre:
            start = self._unfolded(start)
        power = abs2(start).mean(self._axes, keepdim=True)
        size = power.where(power > 0, 1).sqrt()
        return start / size, peak * size

    @cached_property
    def quadrature_ratio(self) -> Tensor:
        noise_std = self.noise_std.reshape(self.scan.batch)
        return quadrature_ratio(self.scan, self.start, noise_std)

    def __call__(self, guess: Tensor, doubt: Tensor, steps: int = 3) -> Tensor:
        """The image nearest to the data and to `guess`, whose error is about `doubt`."""
        residual = self._back - self._normal(guess)
        if self.scan.coils == 1 and self.scan.trajectory is None:
            # One coil's samples can be put back exactly.
            return guess + residual
        noise = self.noise_std.square()
        damping = (noise / (noise + doubt.square())).clamp_min(_LEAST_DAMPING)
        return guess + self._solve(self._normal, residual, damping, steps)

    def report(
        self, callbacks: Sequence[Callback], index: int, old: Tensor, new: Tensor, started: float
    ) -> None:
        """Tell `callbacks` of a step. Its residual is the change, relative to `scale`."""
        for callback in callbacks:
            change = abs2(new - old).mean(self._axes).sqrt().detach()
            seconds = time.perf_counter() - started
            step = Step(index=index, residual=change, cg_steps=0, seconds=seconds)
            callback.on_step(step, (new * self.scale).detach())

    def _normal(self, x: Tensor) -> Tensor:
        """`normal` for the images that are put back, which a subclass may redefine."""
        return self.normal(x)

    def _unfolded(self, back: Tensor) -> Tensor:
        """Least squares that favours the places which are bright in the round before.

        Shrinkage cannot tell an object from its aliases at low frequencies. The coils can, and an
        empty background helps where they are few.
        """
        x, damping = back, back.real.new_full((), 1e-4)
        for _ in range(_UNFOLDINGS):
            power = blur(abs2(x), _BRIGHTNESS_WIDTH, self.ndim).clamp_min(0)
            power = ratio(power, power.mean(self._axes, keepdim=True))
            size = as_complex((power / (1 + power) + 1e-3).sqrt())

            def normal(v: Tensor, size: Tensor = size) -> Tensor:
                return size * self.normal(size * v)

            x = size * self._solve(normal, size * back, damping, _UNFOLDING_STEPS)
        return x

    def _evening(self, damping: Tensor | float) -> Map:
        """Division by a trajectory's density, which also preconditions."""
        if self._spectrum is None:
            return lambda images: images
        axes, response = self._axes, as_complex(1 / (self._spectrum + damping))
        return lambda images: torch.fft.ifftn(torch.fft.fftn(images, dim=axes) * response, dim=axes)

    def _solve(self, normal: Map, residual: Tensor, damping: Tensor, steps: int) -> Tensor:
        even, damping = self._evening(damping), as_complex(damping)
        return fixed_steps(
            lambda v: torch.addcmul(normal(v), damping, v), residual, self._coupled, even, steps
        )


@torch.no_grad()
def _density(scan: CalibratedScan) -> Tensor:
    """How densely a trajectory samples each frequency, and at least as densely as a full grid.

    A preconditioner that amplified the gaps would fill them with what the samples do not determine.
    """
    ones = scan.maps.new_ones(scan.shape)
    spectrum = scan.encoding._spectrum(ones)
    # A trajectory that is being learned has no Toeplitz kernel.
    spectrum = scan.detached().encoding._spectrum(ones) if spectrum is None else spectrum
    assert spectrum is not None
    return spectrum.clamp_min(1)
