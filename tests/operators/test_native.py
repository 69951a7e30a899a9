"""The compiled kernels against plain torch."""

import os
import shutil

import pytest
import torch

from tests.helpers import close, imaging, randn
from torchslm import DoubleLoop
from torchslm.operators import Differences, Imag, Wavelet, native
from torchslm.variances import Sampling

pytestmark = pytest.mark.skipif(
    not shutil.which("cc") or "TORCHSLM_NO_KERNELS" in os.environ, reason="no compiled kernels"
)
DTYPES = pytest.mark.parametrize(
    ("dtype", "tol"),
    [
        (torch.float32, 1e-5),
        (torch.float64, 1e-13),
        (torch.complex64, 1e-5),
        (torch.complex128, 1e-13),
    ],
)
SHAPES = [(1, 1), (2, 3), (1, 9), (7, 1), (29, 18), (130, 67), (2, 2, 2), (1, 5, 6), (9, 6, 13)]


def test_the_kernels_were_built():
    assert native.suits(torch.ones(4, 4), (-2, -1))


@DTYPES
@pytest.mark.parametrize("name", ["haar", "db2", "db3", "sym4", "coif5"])
def test_wavelets(monkeypatch, name, dtype, tol):
    def results():
        for shape in SHAPES:
            operator, x = (
                Wavelet(shape, name, levels=5),
                randn(*shape, 3, dtype=dtype).movedim(-1, 0),
            )
            yield from (operator(x.conj()), operator.adjoint(x))

    compiled = list(results())
    monkeypatch.setattr(native, "_kernels", None)
    for found, expected in zip(compiled, results(), strict=True):
        close(found, expected, tol)


@DTYPES
@pytest.mark.parametrize("kind", [Wavelet, Differences, Imag])
@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 1)])
def test_weighted_normal_products(kind, batch, dtype, tol):
    for shape in SHAPES:
        operator, x = kind(shape), randn(2, 3, *shape, dtype=dtype)
        full = operator.out_shape
        for sizes in {full, (1, *full[1:]), (*full[:-1], 1)}:
            weight = randn(*batch, *sizes, dtype=dtype.to_real(), seed=1)
            out = x.flip(0)
            expected = out + operator.adjoint(weight * operator(x))
            assert operator._add_weighted_normal(weight, x, out)
            close(out, expected, tol)


def test_a_whole_solve_without_them(monkeypatch):
    solver = DoubleLoop(variances=Sampling(4, tol=1e-9), tol=1e-6)
    compiled = solver(*imaging(12))
    monkeypatch.setattr(native, "_kernels", None)
    plain = solver(*imaging(12))
    close(compiled.mean, plain.mean, 1e-6)
    close(compiled.variance, plain.variance, 1e-6)
