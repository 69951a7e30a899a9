import numpy as np
import pytest
import pywt
import torch

from tests.helpers import close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import Wavelet


def reference(x, name, levels, axes=None):
    """PyWavelets on the even part of each axis; an odd last sample stays where it is."""
    x, sizes = x.copy(), list(x.shape)
    for _ in range(levels):
        corner = x[tuple(slice(size) for size in sizes)]
        for axis in range(x.ndim) if axes is None else axes:
            even = np.moveaxis(corner, axis, 0)[: sizes[axis] // 2 * 2]
            if len(even):
                even[:] = np.concatenate(pywt.dwt(even, name, "periodization", axis=0))
                sizes[axis] //= 2
    return x


def wavelet(shape, name, levels, axes=None):
    return Case(
        lambda: Wavelet(shape, name, levels, axes=axes), lambda x: reference(x, name, levels, axes)
    )


case = cases(
    vector=wavelet((13,), "db3", 2),
    odd=wavelet((7, 10), "db2", 2),
    long_filter=wavelet((4, 6), "coif2", 4),
    volume=wavelet((3, 4, 5), "haar", 2),
    one_axis=wavelet((6, 3), "db2", 1, (0,)),
)


class TestContract(Contract):
    pass


def test_layout_is_that_of_pywavelets():
    x = randn(32, 48)
    expected, slices = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), "db2", "periodization", 3))
    operator = Wavelet(x.shape, "db2", 3)
    close(operator(x), expected)
    levels = operator.level_map()
    assert (levels[slices[0]] == 3).all()
    for level, bands in zip((2, 1, 0), slices[1:], strict=True):
        assert all((levels[band] == level).all() for band in bands.values())


@pytest.mark.parametrize("family", ["haar", "db", "sym", "coif", "dmey"])
def test_every_orthogonal_filter_is_orthonormal(family):
    x = randn(131)
    for name in pywt.wavelist(family):
        operator = Wavelet(131, name, 2)
        close(operator.adjoint(operator(x)), x, 1e-13)
        # PyWavelets' own "dmey" is orthonormal to two digits only.
        close(operator(x), reference(x.numpy(), name, 2), 1e-2 if name == "dmey" else 1e-9)


@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [((16, 16), "db4", 3), ((29, 29), "db2", 4), ((640, 372), "db2", 4)],
)
def test_awkward_sizes_come_back(shape, name, levels):
    operator, x, y = Wavelet(shape, name, levels), randn(*shape), randn(*shape, seed=1)
    close(operator.adjoint(operator(x)), x, 1e-13)
    close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum(), 1e-11)


def test_a_cast_does_not_round_the_filter():
    x = randn(8)
    close(Wavelet(8).half().double()(x), reference(x.numpy(), "db2", 4), 1e-14)


@pytest.mark.parametrize("name", ["bior2.2", "rbio1.3", "bior4.4"])
def test_biorthogonal_filters_are_refused(name):
    with pytest.raises(ValueError, match="not orthogonal"):
        Wavelet((8, 8), name)


def test_unknown_filter_is_named():
    with pytest.raises(ValueError, match="unknown wavelet 'db0'"):
        Wavelet((8, 8), "db0")


def test_second_derivatives():
    x = randn(5, 4).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda v: Wavelet((5, 4))(v) ** 3, x, randn(5, 4).requires_grad_()
    )
