import h5py
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import coil_kspace, line_mask
from torchslm.io import SliceDataset, read_scan

KSPACE = torch.stack([coil_kspace(2, 12, 10, seed=seed) for seed in range(5)])


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")
@pytest.mark.parametrize("workers", [0, 2])
def test_slices_of_several_files_through_workers(tmp_path, workers):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = KSPACE[:3].numpy(), line_mask(10).numpy()
    (tmp_path / "b.hdr").write_text("# Dimensions\n12 10 1 2 1 1 1 1 1 1 1 1 1 2\n")
    (KSPACE[3:] * line_mask(10)).mT.contiguous().numpy().tofile(tmp_path / "b.cfl")
    dataset = SliceDataset([tmp_path / "a.h5", tmp_path / "b.cfl"])
    assert dataset[-1]["slice"] == 1
    batches = list(DataLoader(dataset, 2, num_workers=workers, generator=torch.Generator()))
    assert torch.equal(torch.cat([b["kspace"] for b in batches]), KSPACE * line_mask(10))
    assert torch.equal(torch.cat([b["mask"] for b in batches]), line_mask(10).expand(5, 1, 12, 10))
    assert torch.cat([b["slice"] for b in batches]).tolist() == [0, 1, 2, 0, 1]


def test_options_a_transform_and_items_that_own_their_memory(tmp_path):
    np.save(tmp_path / "a.npy", KSPACE.movedim(0, -1))
    dataset = SliceDataset(
        tmp_path / "a.npy", lambda item: item["kspace"].mul_(2), axes="coil,row,col,slice"
    )
    for _ in range(2):
        assert torch.equal(torch.stack(list(dataset)), 2 * KSPACE)


def test_a_folder_stands_for_its_scans(tmp_path):
    for name, kspace in (("b.h5", KSPACE[3:]), ("a.H5", KSPACE[:3])):
        with h5py.File(tmp_path / name, "w") as file:
            file["kspace"] = kspace.numpy()
    for other in ("._a.h5", "notes.txt", "preview.png"):
        (tmp_path / other).write_text("no scan")
    assert torch.equal(torch.stack([item["kspace"] for item in SliceDataset(tmp_path)]), KSPACE)
    with pytest.raises(ValueError, match="folder of separate scans"):
        read_scan(tmp_path)
