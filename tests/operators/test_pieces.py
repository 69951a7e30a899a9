import pytest
import torch

from tests.helpers import (
    centred_fft,
    close,
    coil_kspace,
    coil_maps,
    folded,
    line_mask,
    phantom,
    randn,
)
from torchslm import mri
from torchslm.mri.calibration.preparation import calibrate
from torchslm.mri.data.batch import ScanStack
from torchslm.operators import pieces


@pytest.mark.parametrize("shape", [(), (4, 5), (3, 1, 1), (7, 1, 4, 1)], ids=str)
def test_pieces_give_what_the_whole_gives(monkeypatch, shape):
    monkeypatch.setattr(pieces, "CACHED", 40)
    x, factor, sizes = randn(7, 3, 4, 5), randn(*shape, seed=1), []

    def function(part, by):
        sizes.append(part.numel())
        return torch.fft.fft2(part * by)

    close(pieces.in_pieces(function, 2, x, factor), torch.fft.fft2(x * factor))
    assert sizes == [40] * 10 + [20]


def test_only_an_input_that_is_given_up_is_overwritten(monkeypatch):
    monkeypatch.setattr(pieces, "CACHED", 40)
    x = randn(7, 3, 4, 5, dtype=torch.cdouble)
    own, expected = x.clone(), torch.fft.fft2(x)
    assert pieces.in_pieces(torch.fft.fft2, 2, own, overwrite=True).data_ptr() == own.data_ptr()
    close(own, expected)
    close(pieces.in_pieces(torch.fft.fft2, 2, x), expected)
    close(torch.fft.fft2(x), expected)


@pytest.mark.parametrize("folds", [False, True])
def test_a_reconstruction_in_pieces_is_the_same(monkeypatch, folds):
    wide = coil_maps(8, 40, 56) * phantom(40, 72)[0][:, 8:-8]
    kspace = centred_fft(folded(wide, 6)) if folds else coil_kspace(4, 40, 44).cdouble()
    kspace = kspace + 0.005 * randn(*kspace.shape, dtype=torch.cdouble, seed=1)
    mask = line_mask(44) | mri.masks.low_pass(44, 15)
    assert (calibrate(ScanStack.of(kspace, mask)[0]).second_maps is not None) == folds
    expected = mri.reconstruct(kspace, mask, prior="windows")
    monkeypatch.setattr(pieces, "CACHED", 300)
    found = mri.reconstruct(kspace, mask, prior="windows")
    close(found.image, expected.image, 1e-6)
    close(found.std, expected.std, 1e-5)
