"""The record of a scan that was read from a file."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchslm._tensors import Shape
from torchslm.io import geometry
from torchslm.io.axes import FRAMES, by_slice
from torchslm.io.contents import Conventions


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanFile:
    """A scan in this library's conventions, in single precision.

    Its images form a stack, whose `axes` are merged into the first axis of each tensor.
    """

    kspace: Tensor
    """``(stack, coils, [D,] H, W)``, or ``(stack, coils, samples, readouts)`` on a trajectory."""
    mask: Tensor | None = None
    """The samples that were acquired and selected, or None where only zeros tell."""
    acquired: Tensor | None = None
    """The same before a mask file selected from them."""
    maps: Tensor | None = None
    reference: Tensor | None = None
    """A separate scan for the coil maps, ``(slices, coils, [D,] H, W)``. Frames share it."""
    noise_scan: Tensor | None = None
    trajectory: Tensor | None = None
    shape: Shape
    """The shape of the image that the samples encode."""
    crop_shape: Shape
    """The shape of the image without oversampling."""
    axes: dict[str, int] = field(default_factory=dict)
    """The stack's, slowest first, such as ``{"echo": 3, "slice": 20}``. None has size one."""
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
        """For ``mri.reconstruct(**scan.arguments)``.

        With echoes or repetitions, `kspace` is ``([slices,] frames, coils, H, W)``.
        """
        samples, pixels = self.kspace.ndim - 1, len(self.shape) + 1
        found: dict[str, Any] = {
            "kspace": self._grouped(self.kspace, samples),
            "mask": self._grouped(self.mask, samples),
            "maps": self._grouped(self.maps, pixels),
            "noise_scan": self.noise_scan,
            "trajectory": self.trajectory,
        }
        is_cartesian = self.trajectory is None
        found |= {"volume": len(self.shape) == 3} if is_cartesian else {"shape": self.shape}
        found |= {"reference": self.reference} if self.reference is not None else {}
        return found | ({"frames": True} if self._has_frames else {})

    def crop(self, image: Tensor) -> Tensor:
        """The central `crop_shape` of an image of `shape`."""
        for axis, size in enumerate(self.crop_shape, -len(self.shape)):
            image = image.narrow(axis, (image.shape[axis] - size) // 2, size)
        return image

    def restore(self, image: Tensor) -> Tensor:
        """An image or std that `arguments` gave, as ``(*axes, *crop_shape)``."""
        image = self.crop(self._merged(image, len(self.shape)))
        return self._gain * image.reshape(*self._stack.values(), *self.crop_shape)

    @property
    def _stack(self) -> dict[str, int]:
        """`axes`, unless `kspace` was replaced by other slices."""
        size = len(self.kspace)
        if math.prod(self.axes.values()) == size:
            return self.axes
        return {"slice": size} if size > 1 else {}

    @property
    def _has_frames(self) -> bool:
        return any(name in FRAMES for name in self._stack)

    def _grouped(self, values: Tensor | None, ndim: int) -> Tensor | None:
        """From one axis for the stack to the leading axes of `arguments`, for items of `ndim`."""
        if values is None or not self._has_frames or values.shape[:-ndim] != self.kspace.shape[:1]:
            return values
        places = by_slice(self._stack)
        return values if len(places) == 1 else values[places.to(values.device)]

    def _merged(self, values: Tensor, ndim: int) -> Tensor:
        """The inverse of `_grouped`."""
        values = values.reshape(len(self.kspace), *values.shape[values.ndim - ndim :])
        return values[by_slice(self._stack).flatten().argsort().to(values.device)]

    def _as_slices(self) -> "ScanFile":
        """With each frame as a slice of its own, for the work that knows no frames."""
        reference = self.reference
        if reference is not None and self._has_frames:
            places = by_slice(self._stack)
            reference = reference[(places.flatten().argsort() // places.shape[1]).tolist()]
        return replace(self, reference=reference, axes={})
