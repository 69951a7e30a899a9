import math

import numpy as np
import pytest
import torch

from tests.helpers import close, randn
from tests.operators.contract import FAKE_GPU, Case, Contract, cases
from torchslm.operators import NUFFT, Coils, Fourier


def points(*shape, seed=0):
    return randn(*shape, seed=seed).sin() / 2


def direct(grid, trajectory, x):
    places = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in grid), indexing="ij"))
    waves = np.exp(-2j * np.pi * np.tensordot(np.asarray(trajectory), places, 1))
    axes = list(range(-len(grid), 0))
    return np.tensordot(np.asarray(x), waves, (axes, axes)) / math.sqrt(math.prod(grid))


def sampled(shape, trajectory, mask=None):
    grid, weights = shape[-trajectory.shape[-1] :], 1 if mask is None else mask.numpy()
    return Case(
        lambda: NUFFT(shape, trajectory, mask), lambda x: weights * direct(grid, trajectory, x)
    )


case = cases(
    line=sampled((7,), points(9, 1)),
    plane=sampled((5, 6), points(4, 3, 2)),
    coils=sampled((2, 4, 5), points(6, 3, 2), torch.tensor([True, False, True])),
    weights=sampled((4, 4), points(11, 2), randn(11, dtype=torch.complex128)),
    volume=sampled((3, 4, 2), points(13, 3)),
)


class TestContract(Contract):
    # FINUFFT is outside torch, so it cannot take fake tensors. The Toeplitz product can.
    @FAKE_GPU
    def test_stays_on_a_fake_gpu(self, case):
        operator = case.build()
        with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True):
            x = torch.empty(2, *operator.in_shape, dtype=torch.complex64, device="cuda")
            assert operator.normal(x).device.type == "cuda"


@pytest.mark.parametrize(("dtype", "tol"), [(torch.complex64, 1e-5), (torch.complex128, 1e-10)])
def test_it_meets_its_stated_tolerance_at_full_size(dtype, tol):
    x, trajectory = randn(256, 255, dtype=dtype), points(40, 2).to(dtype.to_real())
    expected = torch.tensor(direct(x.shape, trajectory.double(), x))
    operator = NUFFT(x.shape, trajectory)
    assert (operator(x) - expected).norm() < tol * expected.norm()
    normal = operator.adjoint(expected)
    assert (operator.normal(x) - normal).norm() < tol * normal.norm()


def test_on_the_grid_it_is_the_fourier_operator():
    grid = torch.meshgrid(*((torch.arange(n).double() - n // 2) / n for n in (5, 6)), indexing="ij")
    x = randn(5, 6, dtype=torch.complex128)
    close(NUFFT((5, 6), torch.stack(grid, -1))(x), Fourier((5, 6))(x))


def test_the_toeplitz_kernel_never_goes_stale():
    trajectory, x = points(9, 2), randn(4, 5, dtype=torch.complex128)
    operator = NUFFT((4, 5), trajectory, torch.ones(9))
    for change in (
        lambda: trajectory.mul_(0.5),
        lambda: setattr(operator, "mask", randn(9) > 0),
        lambda: setattr(operator, "trajectory", points(9, 2, seed=1)),
        lambda: operator.load_state_dict(
            NUFFT((4, 5), points(9, 2, seed=2), randn(9) < 1).state_dict()
        ),
        lambda: setattr(operator, "trajectory", torch.nn.Parameter(points(9, 2, seed=3))),
        lambda: operator.trajectory.data.mul_(0.5),
        lambda: setattr(operator, "trajectory", torch.nn.Parameter(points(9, 2), False)),
        lambda: operator.trajectory.mul_(0.5),
    ):
        change()
        close(operator.normal(x), operator.adjoint(operator(x)))


def test_gradients_reach_the_trajectory():
    x = randn(4, 3, dtype=torch.complex128)
    assert torch.autograd.gradcheck(
        lambda k: NUFFT((4, 3), k).normal(x), points(5, 2).requires_grad_()
    )


def test_its_spectrum_is_the_diagonal_in_the_fourier_basis():
    operator = NUFFT((2, 4, 5), points(9, 2)) @ Coils(randn(2, 4, 5, dtype=torch.complex128))
    phase = randn(4, 5, dtype=torch.complex128, seed=1).sgn()
    waves = torch.fft.ifft2(torch.eye(20, dtype=torch.complex128).reshape(20, 4, 5), norm="ortho")
    close(operator._spectrum(phase), (operator(phase * waves).abs() ** 2).sum((1, 2)).reshape(4, 5))


@pytest.mark.parametrize(
    ("trajectory", "message"),
    [
        (2 * torch.pi * points(9, 2), "cycles per pixel"),
        (points(2, 9), "last axis"),
        (points(9, 2) / 0, "NaN"),
    ],
)
def test_a_bad_trajectory_is_named(trajectory, message):
    with pytest.raises(ValueError, match=message):
        NUFFT((4, 4), trajectory)
