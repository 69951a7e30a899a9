import pytest
import torch

from tests.helpers import close, imaging, randn
from torchslm import SparseLinearModel, Term
from torchslm.linalg.cg import conjugate_gradients
from torchslm.model.bases import Waves
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.operators import (
    Convolution,
    Differences,
    Downsample,
    FunctionOperator,
    Identity,
    Matrix,
    Radon,
)
from torchslm.potentials import Gaussian

SHAPE = (32, 32)
BELL = (-(torch.arange(7.0) - 3).square() / 3).exp()
KERNEL = BELL[:, None] * BELL / BELL.sum() ** 2
COLUMNS = Matrix(randn(60, 40) * torch.logspace(0, 3, 40))
BLUR = Convolution(SHAPE, KERNEL)


def steps(model, y):
    """Steps to one true residual, with the preconditioner and without."""
    problem = Problem(model, y)
    weights = [torch.ones(s.grouping.shape).double() * s.potential.tau**2 for s in problem.sites]
    precision, space = Precision(problem, weights), problem.space
    rhs = randn(*space.shape, dtype=y.dtype)
    fast = precision.solve(rhs, rtol=1e-8, max_iter=2000)
    reached = float((precision(fast.value) - rhs).norm() / rhs.norm())
    plain = conjugate_gradients(
        precision,
        rhs,
        space.ndim,
        precondition=lambda r: r,
        rtol=max(reached, 1e-10),
        max_iter=5000,
    )
    close(fast.value, plain.value, 1e-4)
    return fast.steps, plain.steps


def smooth(operator, noise_std, circular=False):
    term = Term(Differences(operator.in_shape, circular=circular), Gaussian(1.0))
    return SparseLinearModel(operator, [term], noise_std), randn(*operator.out_shape)


@pytest.mark.parametrize("operator", [BLUR, FunctionOperator(BLUR, BLUR.adjoint, SHAPE, SHAPE)])
def test_it_is_exact_for_circular_convolutions(operator):
    assert steps(*smooth(operator, 0.02, circular=True))[0] == 1


@pytest.mark.parametrize(
    "problem",
    [
        lambda: smooth(Convolution(SHAPE, KERNEL, boundary="zero"), 0.02),
        lambda: smooth(Convolution(SHAPE, KERNEL, boundary="valid"), 0.1),
        lambda: smooth(Downsample(SHAPE, 2) @ BLUR, 0.02),
        lambda: smooth(Radon(SHAPE, torch.arange(40) * torch.pi / 40), 0.5),
        lambda: (SparseLinearModel(COLUMNS, [Term(Identity(40), Gaussian(1.0))]), randn(60)),
        lambda: imaging(32),
    ],
    ids=["zero", "valid", "super-resolution", "tomography", "matrix", "mri"],
)
def test_it_saves_steps(problem):
    fast, plain = steps(*problem())
    assert fast < plain


@pytest.mark.parametrize(
    "operator",
    [
        Convolution(SHAPE, KERNEL, boundary="valid"),
        Convolution((12, 10, 11), KERNEL, boundary="zero"),
        FunctionOperator(COLUMNS, COLUMNS.adjoint, 40, 60),
    ],
    ids=["valid", "volume", "a function with uneven columns"],
)
def test_it_finds_a_better_basis_than_waves_where_there_is_one(operator):
    problem, x = Problem(*smooth(operator, 1e-3)), randn(*operator.in_shape)

    def error(basis):
        problem.basis = basis
        precision = Precision(problem, [torch.ones(problem.sites[0].grouping.shape).double()])
        return (precision.solve(precision(x), max_iter=30).value - x).norm()

    assert error(None) < error(Waves(problem.space, None)) / 5
