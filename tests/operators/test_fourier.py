import numpy as np
import pytest
import torch

from tests.helpers import centred_fft, close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import Fourier


def dft(n):
    k = np.arange(n) - n // 2
    return np.exp(-2j * np.pi * np.outer(k, k) / n) / np.sqrt(n)


def masked(shape, mask):
    return Case(lambda: Fourier(shape, mask), lambda x: mask * (dft(shape[0]) @ x @ dft(shape[1])))


case = cases(
    full=Case(lambda: Fourier((5, 4)), lambda x: dft(5) @ x @ dft(4)),
    one_axis=Case(lambda: Fourier((3, 5), axes=(0,)), lambda x: dft(3) @ x),
    columns=masked((4, 7), randn(7).numpy() > 0),
    rows=masked((5, 6), randn(5, 1).numpy() > 0),
    points=masked((5, 7), randn(5, 7).numpy() > 0),
    weights=masked((4, 6), randn(4, 6, dtype=torch.complex128).numpy()),
    constant=masked((3, 3), np.array([0.5])),
)


class TestContract(Contract):
    pass


def test_a_centred_impulse_has_a_constant_real_spectrum():
    x = torch.zeros(5, 7, dtype=torch.float64)
    x[2, 3] = 1
    close(Fourier((5, 7))(x), torch.full((5, 7), 35**-0.5, dtype=torch.float64))


def test_a_line_mask_transforms_one_axis(monkeypatch):
    seen, fftn = [], torch.fft.fftn
    monkeypatch.setattr(torch.fft, "fftn", lambda x, dim: seen.append(dim) or fftn(x, dim=dim))
    Fourier((4, 6), randn(6) > 0).normal(randn(4, 6))
    assert seen == [[-1]]


@pytest.mark.parametrize("shape", [(5,), (4, 5), (3, 1, 4, 5), (3, 1, 1, 5)])
def test_masks_broadcast_from_the_right_when_batch_equals_coils(shape):
    x, mask = randn(3, 3, 4, 5, dtype=torch.complex128), randn(*shape) > 0
    operator = Fourier((3, 4, 5), mask, axes=(1, 2))
    close(operator(x), mask * centred_fft(x))
    close(operator.normal(x), operator.adjoint(operator(x)))


def test_the_gradient_reaches_a_soft_mask():
    x = randn(3, 4, dtype=torch.complex128)

    def both(theta):
        operator = Fourier((3, 4), theta.sigmoid())
        return operator(x), operator.normal(x)

    assert torch.autograd.gradcheck(both, randn(4).requires_grad_())


def test_a_new_mask_after_a_cast_is_used():
    operator, x = Fourier((3, 4), torch.ones(4)).double(), randn(3, 4)
    operator.normal(x)
    operator.mask = torch.tensor([True, False, False, True])
    close(operator(x), operator.mask * centred_fft(x))
    close(operator.normal(x), operator.adjoint(operator(x)))


def test_a_mask_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"mask of shape \(4,\) does not broadcast to \(4, 5\)"):
        Fourier((4, 5), torch.ones(4))
