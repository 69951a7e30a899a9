"""The transforms that `NUFFT` takes on a GPU, against FINUFFT and the plain sum."""

import pytest
import torch

from tests.helpers import randn
from torchslm.operators import NUFFT, gridding, off_grid

pytest.importorskip("finufft")


def distance(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize("grid", [(1,), (37,), (4096,), (3, 2), (24, 17), (6, 9, 8)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.complex64, 1e-5), (torch.complex128, 1e-10)])
def test_gridding_gives_what_finufft_gives(monkeypatch, grid, dtype, tol):
    # Some points lie beyond the edge, and some on cells of the grid.
    points = (randn(5, 30, len(grid)) / 3).clamp(-0.7, 0.7)
    points[0, :3] = torch.tensor([[0.0], [0.5], [-0.25]])
    x, y = randn(3, 2, *grid, dtype=dtype), randn(3, 2, 5, 30, dtype=dtype)

    def results():
        operator = NUFFT((2, *grid), points)
        return operator(x), operator.adjoint(y), operator.normal(x), operator(x[0].conj())

    expected = results()
    monkeypatch.setattr(off_grid, "_by_finufft", off_grid._by_gridding)
    monkeypatch.setattr(gridding, "_PAIRS", 64 * 8 ** len(grid))
    for pair in zip(results(), expected, strict=True):
        assert distance(*pair) < tol


@pytest.mark.parametrize("size", [8192, 2**17])
def test_a_long_signal_in_single_precision(size):
    """FINUFFT refuses an accuracy that rounding does not allow at this length."""
    points, x = randn(6, 1).clamp(-2, 2).float() / 4, randn(size, dtype=torch.complex64)
    turns = points.double() * (torch.arange(size) - size // 2)
    matrix = (-2j * torch.pi * turns).exp() / size**0.5
    expected = matrix.mH @ (matrix @ x.cdouble())
    assert distance(NUFFT((size,), points).normal(x), expected.cfloat()) < 1e-5
