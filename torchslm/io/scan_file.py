"""The record of a scan that was read from a file."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchslm._utils.tensors import Shape
from torchslm.io import geometry
from torchslm.io.axes import FRAMES, by_slice
from torchslm.io.contents import Conventions


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanFile:
    """A scan as `read_scan` returns it: in this library's conventions, in single precision.

    Its images form a stack, whose `axes` are merged into the first axis of each tensor.
    """

    kspace: Tensor
    """``(stack, coils, [D,] H, W)``, or ``(stack, coils, samples, readouts)`` on a trajectory."""
    mask: Tensor | None = None
    """The samples that were acquired and selected, or None where only zeros tell."""
    acquired: Tensor | None = None
    """The samples that were acquired, whether or not a mask file then selected them."""
    maps: Tensor | None = None
    reference: Tensor | None = None
    """A separate scan for the coil maps, ``(slices, coils, [D,] H, W)``. Frames share it."""
    noise_scan: Tensor | None = None
    """``(coils, samples)`` of noise alone, if there is any."""
    trajectory: Tensor | None = None
    """``(samples, readouts, 2 or 3)`` in cycles per pixel; None for a Cartesian scan."""
    shape: Shape
    """The shape of the image that the samples encode."""
    crop_shape: Shape
    """The shape of the image without oversampling."""
    axes: dict[str, int] = field(default_factory=dict)
    """The stack's axes longer than one, slowest first, such as ``{"echo": 3, "slice": 20}``."""
    line_axis: int = -1
    """−1 if phase-encoding lines are columns, −2 if they are rows."""
    affine: np.ndarray | None = None
    """From the indices (row, col, slice or depth) of the cropped image to millimetres.

    If the scan is `oriented`, they count towards the patient's right, front and head, as in NIfTI.
    Otherwise it holds only the voxels' sizes.
    """
    assumed: tuple[str, ...] = ()
    """A sentence for each thing that the file left open, with the flag that changes it."""
    _conventions: Conventions = field(default_factory=Conventions, repr=False)
    _is_image: bool = field(default=False, repr=False)
    _gain: float = field(default=1.0, repr=False)
    """What brings an image on `shape` to the brightness that it has on the header's own grid."""

    @property
    def oriented(self) -> bool:
        """Whether the file says where the image lies in the patient."""
        return geometry.is_oriented(self.affine)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments for ``mri.reconstruct(**scan.arguments)``.

        With echoes or repetitions, `kspace` is ``([slices,] frames, coils, H, W)``.
        """
        samples, pixels = self.kspace.ndim - 1, len(self.shape) + 1
        found: dict[str, Any] = {
            "kspace": grouped(self, self.kspace, samples),
            "mask": grouped(self, self.mask, samples),
            "maps": grouped(self, self.maps, pixels),
            "noise_scan": self.noise_scan,
            "trajectory": self.trajectory,
        }
        is_cartesian = self.trajectory is None
        found |= {"volume": len(self.shape) == 3} if is_cartesian else {"shape": self.shape}
        found |= {"reference": self.reference} if self.reference is not None else {}
        return found | ({"frames": True} if has_frames(self) else {})

    def crop(self, image: Tensor) -> Tensor:
        """The central `crop_shape` of an image of `shape`."""
        for axis, size in enumerate(self.crop_shape, -len(self.shape)):
            image = image.narrow(axis, (image.shape[axis] - size) // 2, size)
        return image

    def restore(self, image: Tensor) -> Tensor:
        """Crop an image or std that was reconstructed from `arguments`, and restore its axes.

        The result is ``(*axes, *crop_shape)``.
        """
        image = self.crop(merged(self, image, len(self.shape)))
        return self._gain * image.reshape(*stack_of(self).values(), *self.crop_shape)


def stack_of(scan: ScanFile) -> dict[str, int]:
    """The scan's `axes`, or plain slices if its `kspace` was replaced by others."""
    size = len(scan.kspace)
    if math.prod(scan.axes.values()) == size:
        return scan.axes
    return {"slice": size} if size > 1 else {}


def has_frames(scan: ScanFile) -> bool:
    return any(name in FRAMES for name in stack_of(scan))


def grouped(scan: ScanFile, values: Tensor | None, ndim: int) -> Tensor | None:
    """Items of `ndim` axes, from one axis for the stack to the leading axes of `arguments`."""
    if values is None or not has_frames(scan) or values.shape[:-ndim] != scan.kspace.shape[:1]:
        return values
    places = by_slice(stack_of(scan))
    return values if len(places) == 1 else values[places.to(values.device)]


def merged(scan: ScanFile, values: Tensor, ndim: int) -> Tensor:
    """The inverse of `grouped`."""
    values = values.reshape(len(scan.kspace), *values.shape[values.ndim - ndim :])
    return values[by_slice(stack_of(scan)).flatten().argsort().to(values.device)]


def as_slices(scan: ScanFile) -> ScanFile:
    """With each frame as a slice of its own, for the work that knows no frames."""
    reference = scan.reference
    if reference is not None and has_frames(scan):
        places = by_slice(stack_of(scan))
        reference = reference[(places.flatten().argsort() // places.shape[1]).tolist()]
    return replace(scan, reference=reference, axes={})
