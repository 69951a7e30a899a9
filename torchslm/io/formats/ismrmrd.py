"""ISMRMRD files. Images come out as (z, y, x), so the readout runs along a row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchslm._extras import optional
from torchslm.io.contents import Contents, FormatError, require_size
from torchslm.io.formats import hdf5
from torchslm.io.formats.ismrmrd_header import Encoding
from torchslm.io.trajectories import in_cycles

_NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
# Each combination of these counters is one slice of the stack. The last changes fastest.
_FRAME = ("repetition", "set", "phase", "contrast", "slice")


@dataclass(frozen=True)
class _Readout:
    head: Any
    data: np.ndarray
    """``(coils, samples)``, in the order of rising frequency, without the discarded samples."""
    points: np.ndarray
    centre: int

    @classmethod
    def of(cls, record: Any) -> "_Readout":
        head = record["head"]
        samples = int(head["number_of_samples"])
        data = record["data"].view(np.complex64).reshape(head["active_channels"], samples)
        points = record["traj"].reshape(samples, head["trajectory_dimensions"])
        first, last = int(head["discard_pre"]), samples - int(head["discard_post"])
        data, points = data[:, first:last], points[first:last]
        if _has(head, "REVERSE"):
            # The centre counts along the line as it lies in k-space, like that of the other lines.
            data, points, first = data[:, ::-1], points[::-1], samples - last
        return cls(head, data, points, int(head["center_sample"] or samples // 2) - first)

    @property
    def frame(self) -> tuple[int, ...]:
        return tuple(int(self.head["idx"][name]) for name in _FRAME)


def holds_acquisitions(group: Any) -> bool:
    return hasattr(group, "keys") and {"xml", "data"} <= set(group)


def holds_images(group: Any) -> bool:
    return hasattr(group, "keys") and {"header", "data"} <= set(group)


def read_images(group: Any) -> Contents:
    return Contents(hdf5.load(group["data"]), "slice,coil,depth,row,col", is_image=True)


def read(group: Any) -> Contents:
    encoding = Encoding.of(group["xml"])
    require_size((*group["data"].shape, 1024))
    noise, readouts = [], []
    for record in group["data"][()]:
        head = record["head"]
        if _has(head, "NOISE_MEASUREMENT"):
            noise.append(_Readout.of(record))
        elif not (head["encoding_space_ref"] or any(_has(head, name) for name in _NOT_IMAGING)):
            readouts.append(_Readout.of(record))
    if not readouts:
        raise FormatError("holds no imaging acquisitions")
    if len({len(readout.data) for readout in readouts}) > 1:
        raise FormatError("its acquisitions differ in their number of coils")
    if encoding.trajectory == "epi":
        raise FormatError("holds EPI, which needs corrections that torchslm does not make")
    ndim = 3 if encoding.encoded[2] > 1 else 2
    is_cartesian = encoding.trajectory == "cartesian"
    kspace, counts, points = (_on_grid if is_cartesian else _off_grid)(readouts, encoding, ndim)
    kspace /= np.maximum(counts, 1)
    shape, (x, y, z) = encoding.encoded[:ndim][::-1], encoding.spacing
    contents = Contents(
        kspace,
        "slice,coil,depth,row,col" if kspace.ndim == 5 else "slice,coil,row,col",
        mask=counts > 0,
        crop=encoding.crop[:ndim][::-1],
        noise_scan=_noise_scan(noise, readouts[0], float(np.median(counts[counts > 0]))),
        affine=np.array([[0, x, 0, 0], [y, 0, 0, 0], [0, 0, z, 0], [0, 0, 0, 1]]),
    )
    if points is None:
        return replace(contents, line_axis="row")
    return replace(contents, trajectory=in_cycles(points[..., ::-1], shape)[0], shape=shape)


def _has(head: Any, flag: str) -> bool:
    number = getattr(optional("ismrmrd", "formats"), f"ACQ_IS_{flag}")
    return bool(int(head["flags"]) >> (number - 1) & 1)


def _empty(
    readouts: list[_Readout], samples: tuple[int, ...]
) -> tuple[dict[tuple[int, ...], int], np.ndarray, np.ndarray]:
    """Each frame's place in the stack, and zeros for the sums of the samples and their counts."""
    frames = {frame: i for i, frame in enumerate(sorted({readout.frame for readout in readouts}))}
    shape = (len(frames), len(readouts[0].data), *samples)
    require_size(shape, sum(readout.data.size for readout in readouts))
    return frames, np.zeros(shape, np.complex64), np.zeros((len(frames), 1, *samples), np.float32)


def _on_grid(readouts: list[_Readout], encoding: Encoding, ndim: int) -> tuple[Any, Any, None]:
    width, *sizes = encoding.encoded
    frames, kspace, counts = _empty(readouts, encoding.encoded[::-1])
    offsets = [
        size // 2 - limits[2] if limits is not None and size > 1 else 0
        for size, limits in zip(sizes, encoding.limits, strict=True)
    ]
    imaged = set()
    # A line that was acquired only for calibration fills a gap, and never replaces an imaging line.
    for readout in sorted(readouts, key=_calibrates_only):
        y, z = (
            int(readout.head["idx"][f"kspace_encode_step_{n + 1}"]) + offsets[n] for n in (0, 1)
        )
        length = readout.data.shape[1]
        start = 0 if length == width else width // 2 - readout.centre
        if not (0 <= y < sizes[0] and 0 <= z < sizes[1] and 0 <= start <= width - length):
            raise FormatError(
                f"an acquisition of {length} samples at line {y}, partition {z} lies outside the "
                f"encoded matrix, {encoding.encoded}"
            )
        line = (frames[readout.frame], z, y)
        if not _calibrates_only(readout):
            imaged.add(line)
        elif line in imaged:
            continue
        place = (line[0], slice(None), z, y, slice(start, start + length))
        kspace[place] += readout.data
        counts[place] += 1
    return (kspace, counts, None) if ndim == 3 else (kspace[:, :, 0], counts[:, :, 0], None)


def _calibrates_only(readout: _Readout) -> bool:
    head = readout.head
    return _has(head, "PARALLEL_CALIBRATION") and not _has(head, "PARALLEL_CALIBRATION_AND_IMAGING")


def _off_grid(readouts: list[_Readout], encoding: Encoding, ndim: int) -> tuple[Any, Any, Any]:
    """Readouts with the same points share a column, whichever slices they belong to."""
    if min(readout.points.shape[1] for readout in readouts) < ndim:
        raise FormatError(
            f"its {encoding.trajectory} acquisitions do not carry a trajectory of {ndim} components"
        )
    keys = [readout.points[:, :ndim].tobytes() for readout in readouts]
    columns = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    samples = (max(len(readout.points) for readout in readouts), len(columns))
    frames, kspace, counts = _empty(readouts, samples)
    points = np.zeros((*samples, ndim), np.float32)
    for readout, key in zip(readouts, keys, strict=True):
        place = (frames[readout.frame], slice(None), slice(len(readout.points)), columns[key])
        points[place[2:]] = readout.points[:, :ndim]
        kspace[place] += readout.data
        counts[place] += 1
    return kspace, counts, points


def _noise_scan(noise: list[_Readout], imaging: _Readout, averages: float) -> np.ndarray | None:
    """The noise at the level that it has in the averaged samples, whose dwell time may differ."""
    parts = []
    for readout in noise:
        dwells = [float(r.head["sample_time_us"]) for r in (readout, imaging)]
        if len(readout.data) == len(imaging.data):
            ratio = dwells[0] / dwells[1] if min(dwells) > 0 else 1.0
            parts.append(readout.data * (ratio / averages) ** 0.5)
    joined = np.concatenate(parts, axis=1) if parts else np.zeros((1, 0))
    return joined if joined.any() and joined.shape[1] > len(joined) else None
