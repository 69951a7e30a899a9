"""The slices of many files, for a `DataLoader`."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.utils.data import Dataset

from torchslm._utils.tensors import as_tensor
from torchslm.io.formats import fastmri, hdf5
from torchslm.io.reading import Source, locate, scans_in
from torchslm.io.scan_file import ScanFile, as_slices
from torchslm.io.scans import read_scan
from torchslm.mri.data.batch import ScanStack


class SliceDataset(Dataset):
    """A torch `Dataset` of the slices or volumes in `paths`. `options` go to `read_scan`.

    A folder stands for the scans in it, unless it is a DICOM series. Each echo or repetition is an
    item of its own.

    An item is a dictionary. It has `kspace`, complex ``(coils, H, W)``; `mask`, boolean
    ``(1, H, W)``; `file` and `slice`; and `maps`, `reference` or `trajectory` where the scan has
    them. `transform` may turn it into anything else.

    No file stays open, so workers are safe. From a fastMRI file only the slice is read. Any other
    is read whole, and kept until an item of another file is asked for.
    """

    def __init__(
        self,
        paths: Source | Sequence[Source],
        transform: Callable[[dict[str, Any]], Any] | None = None,
        **options: Any,
    ) -> None:
        given = paths if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
        self.paths = [path for source in given for path in scans_in(source)]
        if not self.paths:
            raise ValueError("a dataset needs at least one file")
        self.transform, self._options = transform, options
        self._kept: tuple[int, ScanFile] | None = None
        self._counts = [None if options else _fastmri_slices(path) for path in self.paths]
        sizes = (n or len(self._whole(file).kspace) for file, n in enumerate(self._counts))
        self._ends = list(itertools.accumulate(sizes))

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, index: int) -> Any:
        index = range(len(self))[index]
        file = bisect.bisect(self._ends, index)
        place = index - (self._ends[file - 1] if file else 0)
        if self._counts[file]:
            with hdf5.opened(locate(self.paths[file])[0]) as opened:
                contents = fastmri.read(opened, place)
            kspace = as_tensor(contents.array).to(torch.complex64)
            scan = ScanStack.of(kspace.reshape(-1, *kspace.shape[-2:]), contents.mask)[0]
        else:
            scan = ScanStack.of(**self._whole(file).arguments)[place]
        item = {"kspace": scan.kspace, "mask": scan.sampled[None].clone()}
        extras = {"maps": scan.maps, "reference": scan.reference, "trajectory": scan.trajectory}
        item |= {name: value.clone() for name, value in extras.items() if value is not None}
        found = item | {"file": str(self.paths[file]), "slice": place}
        return found if self.transform is None else self.transform(found)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None}

    def _whole(self, file: int) -> ScanFile:
        if self._kept is None or self._kept[0] != file:
            self._kept = (file, as_slices(read_scan(self.paths[file], **self._options)))
        return self._kept[1]


def _fastmri_slices(source: Source) -> int | None:
    path, key = locate(source)
    if path.suffix.lower() != ".h5" or key is not None:
        return None
    try:
        with hdf5.opened(path) as file:
            return len(file["kspace"]) if fastmri.holds_kspace(file) else None
    # `read_scan` then names the file and the cause.
    except OSError:
        return None
