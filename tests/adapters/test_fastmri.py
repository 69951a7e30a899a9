"""`MaskFunction` in the real fastMRI package."""

import h5py
import pytest
import torch
from fastmri.data.transforms import VarNetDataTransform, apply_mask, batched_mask_center
from fastmri.models.varnet import SensitivityModel
from fastmri.pl_modules import FastMriDataModule

from tests.helpers import randn
from torchslm.adapters.fastmri import MaskFunction

KSPACE = randn(2, 3, 10, 12, dtype=torch.complex64)
LINES = torch.tensor([1, 0, 1, 0, 1, 1, 1, 1, 0, 0, 1, 1]).bool()
POINTS = (torch.arange(10)[:, None] + torch.arange(12)) % 3 == 0
POINTS[3:7, 4:8] = True
SPACE = "<matrixSize><x>10</x><y>12</y><z>1</z></matrixSize>"
# Ten lines were acquired, so the first and the last column are padding.
HEADER = f"""<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace>{SPACE}</encodedSpace><reconSpace>{SPACE}</reconSpace>
<encodingLimits><kspace_encoding_step_1><maximum>9</maximum><center>5</center>
</kspace_encoding_step_1></encodingLimits></encoding></ismrmrdHeader>"""


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize(("mask", "combined"), [(LINES, False), (POINTS, True)], ids=["1-D", "2-D"])
def test_the_data_module_with_workers(tmp_path, mask, combined):
    for part in ("train", "val"):
        (tmp_path / f"multicoil_{part}").mkdir()
        with h5py.File(tmp_path / f"multicoil_{part}" / "scan.h5", "w") as file:
            file["kspace"], file["ismrmrd_header"] = KSPACE.numpy(), HEADER
            file["reconstruction_rss"], file.attrs["max"] = torch.ones(2, 10, 12).numpy(), 1.0
    transform = VarNetDataTransform(MaskFunction(mask))
    module = FastMriDataModule(
        tmp_path,
        "multicoil",
        *[transform] * 3,
        combine_train_val=combined,
        use_dataset_cache_file=False,
        num_workers=2,
    )
    with torch.random.fork_rng(devices=[]):
        samples = list(module.train_dataloader())
    assert len(samples) == (4 if combined else 2)
    kept = mask & (torch.arange(12) % 11 != 0)
    for sample in samples:
        found = torch.view_as_complex(sample.masked_kspace)
        assert torch.equal(found, KSPACE[sample.slice_num] * kept)
        assert torch.equal(sample.mask[0, 0, ..., 0], torch.atleast_2d(kept))
        assert sample.num_low_frequencies == 4


def test_padding_does_not_change_later_masks():
    function, data = MaskFunction(POINTS.float()), torch.view_as_real(KSPACE[0, 0])
    apply_mask(data, function, padding=(3, 9))
    assert torch.equal(apply_mask(data, function)[1][..., 0], POINTS.float())


@pytest.mark.parametrize("width", [12, 13])
@pytest.mark.parametrize(("start", "stop"), [(4, 8), (5, 8), (5, 9), (4, 9)])
def test_the_centre_is_the_widest_that_varnet_finds_sampled(width, start, stop):
    lines = (torch.arange(width) >= start) & (torch.arange(width) < stop)
    mask, count = MaskFunction(lines)((1, 1, 4, width, 2))

    def sampled(count):
        first, size = SensitivityModel.get_pad_and_num_low_freqs(None, mask, count)
        return batched_mask_center(mask, first, first + size).sum() == count

    assert sampled(count)
    assert not sampled(count + 1)


def test_masks_that_do_not_fit():
    with pytest.raises(ValueError, match="has 10 rows and 12 columns"):
        MaskFunction(POINTS)((1, 11, 12, 2))
    with pytest.raises(ValueError, match=r"or of points, \(H, W\)"):
        MaskFunction(POINTS[None])
