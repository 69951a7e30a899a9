import pytest
import torch

from tests.helpers import close, coil_kspace, line_mask, randn
from torchslm import mri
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


def test_a_reconstruction_in_pieces_is_the_same(monkeypatch):
    kspace, mask = coil_kspace(4, 40, 36).cdouble(), line_mask(36)
    expected = mri.reconstruct(kspace, mask, prior="windows")
    for module in ("pieces", "coils"):
        monkeypatch.setattr(f"torchslm.operators.{module}.CACHED", 1000)
    found = mri.reconstruct(kspace, mask, prior="windows")
    close(found.image, expected.image, 1e-6)
    close(found.std, expected.std, 1e-5)
