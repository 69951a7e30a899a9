"""Telling apart the formats that end in .h5."""

from pathlib import Path

from torchslm.io import fastmri, hdf5, ismrmrd
from torchslm.io.contents import Contents, pick


def read(path: Path, key: str | None) -> Contents:
    with hdf5.opened(path) as file:
        if key in (None, "kspace") and fastmri.holds_kspace(file):
            return fastmri.read(file)
        if key is None and fastmri.holds_images(file):
            return fastmri.read_images(file)
        key = None if key is None else key.strip("/")
        groups = {n: g for n, g in hdf5.members(file).items() if key in (None, n)}
        for holds, reader in (
            (ismrmrd.holds_acquisitions, ismrmrd.read),
            (ismrmrd.holds_images, ismrmrd.read_images),
        ):
            found = {name: group for name, group in groups.items() if holds(group)}
            if len(found) > 1:
                pick({name: (*group["data"].shape, 2) for name, group in found.items()}, None)
            if found:
                return reader(found.popitem()[1])
        datasets = hdf5.numeric_datasets(file)
        name = pick({name: dataset.shape for name, dataset in datasets.items()}, key)
        return Contents(hdf5.load(datasets[name]))
