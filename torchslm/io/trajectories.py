"""The layouts and units that trajectories come in."""

import math

import numpy as np

from torchslm.io.contents import FormatError

# Measured trajectories overshoot their nominal limit a little.
_SLACK = 1.1


def components_last(array: np.ndarray, samples: tuple[int, ...], is_bart: bool) -> np.ndarray:
    """``(*samples, 2 or 3)`` from kx + i·ky, or from a first or last axis of components."""
    array, wanted = array.squeeze(), tuple(size for size in samples if size > 1)
    if array.shape == wanted and np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], -1)
    elif array.shape[1:] == wanted and len(array) in (2, 3):
        array = np.moveaxis(array, 0, -1)
    elif array.shape[:-1] != wanted or array.shape[-1] not in (2, 3):
        raise FormatError(
            f"a trajectory of shape {array.shape} does not fit {samples} samples; it needs their "
            "shape if it is complex, and otherwise a first or last axis of 2 or 3 components"
        )
    points = array.real.reshape(*samples, -1).astype(np.float32)
    if not np.isfinite(points).all():
        raise FormatError("the trajectory contains NaN or infinite values")
    if points.shape[-1] == 3 and not points[..., 2].any():
        return points[..., :2]
    return points[..., [2, 0, 1]] if is_bart and points.shape[-1] == 3 else points


def in_cycles(
    points: np.ndarray, shape: tuple[int, ...] | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Points in cycles per pixel, and the image's shape.

    The reach gives the units: up to 0.5 is cycles per pixel, up to π radians, and more is 1/FOV.
    """
    ndim, reach = points.shape[-1], np.abs(points).reshape(-1, points.shape[-1]).max(0)
    if shape is not None and len(shape) != ndim:
        raise FormatError(f"the trajectory has {ndim} components, but the shape is {shape}")
    if reach.max() > _SLACK * math.pi:
        sizes = [2 * math.ceil(r - 1e-3) for r in reach]
        shape = shape or tuple(max(sizes) if n > 0.9 * max(sizes) else n for n in sizes)
        if (reach > _SLACK * np.array(shape) / 2).any():
            raise FormatError(
                f"the trajectory reaches {reach.max():.4g}/FOV, beyond an image of shape {shape}"
            )
        return points / np.array(shape, np.float32), shape
    cycles = points if reach.max() <= _SLACK / 2 else points / np.float32(2 * math.pi)
    return cycles, shape or (_size_from_spokes(cycles),) * ndim


def _size_from_spokes(points: np.ndarray) -> int:
    """Straight readouts sample at the image's own rate. Curved ones say nothing about its size."""
    for axis in range(points.ndim - 1):
        steps = np.diff(points, axis=axis)
        if steps.shape[axis] > 1:
            step = float(np.median(np.linalg.norm(steps, axis=-1)))
            if np.abs(np.diff(steps, axis=axis)).max() < 1e-2 * step:
                return 2 * math.ceil(0.5 / step - 1e-2)
    raise FormatError("this trajectory does not show the image's size; give it as --shape H,W")
