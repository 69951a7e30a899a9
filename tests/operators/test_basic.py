"""Matrices, diagonals, selections, parts and differences."""

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.helpers import close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import Diagonal, Differences, Identity, Imag, Matrix, Real, Selection

REAL, COMPLEX = randn(4, 15).numpy(), randn(4, 15, dtype=torch.complex128).numpy()
SPARSE = COMPLEX * (REAL > 0.3) * (np.arange(4) != 2)[:, None]
VALUES = randn(3, 5, dtype=torch.complex128).numpy()


def neumann(x, axis):
    return np.diff(x, axis=axis, append=np.take(x, [-1], axis))


case = cases(
    real_matrix=Case(lambda: Matrix(REAL), lambda x: REAL @ x),
    complex_matrix=Case(
        lambda: Matrix(COMPLEX, in_shape=(3, 5), out_shape=(2, 2)),
        lambda x: (COMPLEX @ x.ravel()).reshape(2, 2),
    ),
    scipy_sparse=Case(lambda: Matrix(scipy.sparse.csc_array(SPARSE)), lambda x: SPARSE @ x),
    torch_sparse=Case(
        lambda: Matrix(torch.tensor(SPARSE.real).to_sparse()), lambda x: SPARSE.real @ x
    ),
    identity=Case(lambda: Identity((3, 5)), lambda x: x),
    diagonal=Case(lambda: Diagonal(VALUES), lambda x: VALUES * x),
    broadcast=Case(lambda: Diagonal(REAL[0, :5], shape=(3, 5)), lambda x: REAL[0, :5] * x),
    positions=Case(lambda: Selection((3, 5), [7, 0, 7, 14]), lambda x: x.ravel()[[7, 0, 7, 14]]),
    mask=Case(lambda: Selection((3, 5), VALUES.real > 0), lambda x: x[VALUES.real > 0]),
    real=Case(lambda: Real((3, 5)), lambda x: x.real),
    imag=Case(lambda: Imag((3, 5)), lambda x: x.imag),
    differences=Case(
        lambda: Differences((3, 5)), lambda x: np.stack([neumann(x, 0), neumann(x, 1)])
    ),
    circular=Case(
        lambda: Differences((3, 1, 4), axes=(2, 1, 0), circular=True),
        lambda x: np.stack([np.roll(x, -1, axis) - x for axis in (2, 1, 0)]),
    ),
)


class TestContract(Contract):
    pass


def test_gradient_reaches_a_sparse_matrix_and_a_diagonal():
    x = randn(2, 15)
    pattern = torch.tensor(SPARSE.real != 0)
    values = torch.tensor(SPARSE.real, requires_grad=True)
    Matrix(values.to_sparse())(x).sum().backward()
    close(values.grad, x.sum(0) * pattern)
    diagonal = Diagonal(torch.nn.Parameter(randn(15)))
    diagonal(x).sum().backward()
    close(next(diagonal.parameters()).grad, x.sum(0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Matrix(torch.ones(3)), "two axes"),
        (lambda: Matrix(torch.ones(2, 6), in_shape=(2, 2)), "cannot map"),
        (lambda: Matrix(torch.tensor([[float("nan")]])), "NaN"),
        (lambda: Diagonal(torch.ones(3), shape=(2, 4)), "does not broadcast"),
        (lambda: Selection(4, [4]), "0 to 3"),
        (lambda: Selection(4, [0.5]), "integer positions"),
        (lambda: Selection(4, [True, False]), "does not broadcast"),
        (lambda: Differences((3, 3), axes=(2,)), "out of range"),
        (lambda: Differences((3, 3), axes=(0, -2)), "distinct"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_integer_input_is_refused():
    with pytest.raises(TypeError, match="floating-point or complex"):
        Differences(3)(torch.arange(3))
