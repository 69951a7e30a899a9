"""Sorting slices into groups that can be one batch."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import torch

from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.host import on_host
from torchslm.mri.data.scan import Scan

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def kind(scan: CalibratedScan) -> Hashable:
    """What slices must share to be solved together. Each trajectory has its own delays."""
    if scan.trajectory is not None:
        return object()
    return scan.coils == 1, scan.line_axis(), scan.axis_order(), scan.lacks_centre


def same_samples(scan: Scan) -> Hashable:
    """Equal for slices that were measured at the same places, with as many coils."""
    if scan.trajectory is not None:
        return object()
    mask = on_host(scan.mask)
    return scan.kspace.shape, mask.shape, mask.numpy().tobytes()


def samples_of(scans: Sequence[Scan]) -> Scan:
    """Slices with the `same_samples`, as a batch that holds nothing else and has no graph."""
    first, kspace = scans[0], torch.stack([scan.kspace.detach() for scan in scans])
    trajectory = None if first.trajectory is None else first.trajectory.detach()
    return Scan(kspace, first.mask.expand(len(scans), *first.mask.shape), first.shape, trajectory)


def grouped(kinds: Sequence[Hashable], at_once: int | None = None) -> list[list[int]]:
    """The indices of equal `kinds`, from runs of `at_once` neighbours if that is given."""
    groups: dict[Hashable, list[int]] = {}
    for index, each in enumerate(kinds):
        groups.setdefault((each, at_once and index // at_once), []).append(index)
    return list(groups.values())


def by_samples(
    work: Callable[[list[Scan]], Sequence[_Result]], scans: Sequence[Scan]
) -> list[_Result]:
    """`in_groups` for slices with the `same_samples`."""
    return in_groups(work, scans, [same_samples(scan) for scan in scans])


def in_groups(
    work: Callable[[list[_Item]], Sequence[_Result]],
    items: Sequence[_Item],
    kinds: Sequence[Hashable],
    at_once: int | None = None,
) -> list[_Result]:
    """What `work` gives for each item, when it is handed each of the `grouped` in turn."""
    found: dict[int, _Result] = {}
    for indices in grouped(kinds, at_once):
        found.update(zip(indices, work([items[index] for index in indices]), strict=True))
    return [found[index] for index in range(len(items))]
