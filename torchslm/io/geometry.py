"""Where voxels lie in the patient.

An affine takes the indices (row, col, slice or depth) to millimetres towards the patient's right,
front and head, as in NIfTI. DICOM, ISMRMRD and Siemens count towards the left, back and head.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_TO_NIFTI = np.diag([-1.0, -1.0, 1.0, 1.0])
# Headers round positions. Slices that are closer than this, in millimetres, are at one place.
SAME_PLACE = 0.01


class Unoriented(np.ndarray):
    """An affine that holds only the voxels' sizes, and says nothing of left and right."""


@dataclass(frozen=True)
class Space:
    """A header's two grids, each as ([depth,] row, col). Fields of view are in mm, 0 if unknown."""

    encoded: tuple[int, ...]
    encoded_fov: tuple[float, ...]
    shown: tuple[int, ...]
    """The image that the scanner would show, without the readout's oversampling."""
    shown_fov: tuple[float, ...]
    crop: tuple[int, ...]
    """The part of `shown` to keep. A slab is solved with its oversampling."""


@dataclass(frozen=True)
class Plane:
    """One slice, in DICOM's coordinates."""

    position: np.ndarray
    """Of the same voxel in each slice, such as the first or the central one."""
    directions: np.ndarray
    """Three unit vectors, as rows: towards the next row, column and slice."""

    @classmethod
    def of(cls, position: object, directions: object) -> "Plane | None":
        """None for the zeros, or other nonsense, that stand where a program knew no geometry."""
        place, axes = np.array(position, float), np.array(directions, float)
        if place.shape != (3,) or not np.isfinite([place, *axes]).all():
            return None
        return cls(place, axes) if np.allclose(axes @ axes.T, np.eye(3), atol=0.01) else None

    def is_parallel(self, other: "Plane") -> bool:
        return np.allclose(self.directions, other.directions, atol=1e-3)


def unoriented(voxel: Sequence[float]) -> np.ndarray:
    """For voxels of this size along (row, col, slice or depth). Unknown sizes become 1."""
    return np.diag([size if 0 < size < np.inf else 1.0 for size in (*voxel, 1)]).view(Unoriented)


def is_oriented(affine: object) -> bool:
    return affine is not None and not isinstance(affine, Unoriented)


def stacked(
    planes: Sequence[Plane | None], voxel: Sequence[float], at: Sequence[int] = (0, 0, 0)
) -> tuple[list[int], np.ndarray]:
    """The order of slices along their normal, and the affine of the stack in that order.

    The planes' positions are those of the voxel with indices `at`. The last of `voxel` serves only
    for a single slice. Slices that no affine describes get an `Unoriented` one.
    """
    order, known = list(range(len(planes))), [plane for plane in planes if plane is not None]
    if len(known) < len(planes):
        return order, unoriented(voxel)
    if not all(plane.is_parallel(known[0]) for plane in known):
        _warn("are not parallel")
        return order, unoriented(voxel)
    row, column, normal = known[0].directions
    order.sort(key=lambda index: round(known[index].position @ normal / SAME_PLACE))
    places = np.array([known[index].position for index in order])
    step = normal * unoriented(voxel)[2, 2].item()
    if len(places) > 1:
        gaps, step = np.diff(places, axis=0), (places[-1] - places[0]) / (len(places) - 1)
        if step @ normal < SAME_PLACE:
            return order, unoriented(voxel)
        if np.abs(gaps - step).max() > 0.02 * np.linalg.norm(step) + SAME_PLACE:
            apart = gaps @ normal
            _warn(f"lie from {apart.min():.3g} to {apart.max():.3g} mm apart")
            return order, unoriented([*voxel[:2], np.median(apart)])
    if not all(0 < size < np.inf for size in voxel[:2]):
        return order, unoriented([*voxel[:2], step @ normal])
    affine = np.eye(4)
    affine[:3] = np.stack([row * voxel[0], column * voxel[1], step, places[0]], axis=1)
    return order, moved(_TO_NIFTI @ affine, [-index for index in at])


def moved(affine: np.ndarray, start: Sequence[float]) -> np.ndarray:
    """The affine of the part of an image that begins at the indices `start`."""
    shift = np.eye(4)
    shift[:3, 3] = start
    return affine @ shift if is_oriented(affine) else affine


def permuted(affine: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """The affine of an image whose three axes were put in this `order`."""
    columns = [*order, 3]
    return affine[:, columns] if is_oriented(affine) else affine[columns][:, columns]


def resized(affine: np.ndarray | None, voxel: np.ndarray, centre: Sequence[int]) -> np.ndarray:
    """With voxels of ([depth,] row, col) mm, while the one with the indices `centre` stays."""
    affine = unoriented((1, 1, 1)) if affine is None else affine
    sizes = voxel_size(affine)
    scale = np.append(as_indices(voxel.tolist(), sizes[2]) / sizes, 1)
    return moved(moved(affine, centre) * scale, [-index for index in centre])


def voxel_size(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.asarray(affine)[:3, :3], axis=0)


def as_indices(values: Sequence[float], plane: float = 0) -> tuple:
    """([depth,] row, col) in an affine's order, (row, col, depth). A slice has depth `plane`."""
    return (*values[-2:], values[0] if len(values) == 3 else plane)


def _warn(fault: str) -> None:
    warnings.warn(
        f"the slices {fault}, so no affine describes them, and outputs have no orientation",
        stacklevel=3,
    )
