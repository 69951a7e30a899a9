import numpy as np
import pytest
import torch

from tests.helpers import centred_fft, close, randn, real_matrix
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import Diagonal, Fourier, Identity, Imag, Matrix, Real, Stack

A, B = (randn(4, 5, dtype=torch.complex128, seed=seed).numpy() for seed in (0, 1))
MASK = np.array([1, 0, 1, 1, 0], dtype=bool)

case = cases(
    adjoint=Case(lambda: Matrix(A).H, lambda x: A.conj().T @ x),
    product=Case(lambda: Matrix(B).H @ Matrix(A), lambda x: B.conj().T @ A @ x),
    sum=Case(lambda: Matrix(A) + Matrix(B), lambda x: (A + B) @ x),
    difference=Case(
        lambda: Matrix(A) / 2 - np.float64(3) * Matrix(B), lambda x: (A / 2 - 3 * B) @ x
    ),
    complex_scale=Case(lambda: (2 - 1j) * Matrix(A), lambda x: (2 - 1j) * A @ x),
    scaled_part=Case(lambda: (1 + 2j) * Imag(5), lambda x: (1 + 2j) * x.imag),
    part_of_product=Case(lambda: Imag(4) @ Matrix(A), lambda x: (A @ x).imag),
    encoding=Case(
        lambda: Fourier((4, 5), MASK) @ Diagonal(A), lambda x: MASK * centred_fft(A * x).numpy()
    ),
    stack=Case(
        lambda: Stack([Fourier((4, 5), MASK), Imag((4, 5))]),
        lambda x: np.concatenate([(MASK * centred_fft(x).numpy()).ravel(), x.imag.ravel()]),
    ),
)


class TestContract(Contract):
    pass


def test_to_dense():
    close(Matrix(A).to_dense(), A)
    close(Matrix(A.real).to_dense(), A.real)
    assert not Matrix(A.real).to_dense().is_complex()
    close((Matrix(A) @ Real(5).H).to_dense(), A)
    part = Imag(4) @ Matrix(A)
    close(part.to_dense(), real_matrix(lambda x: (torch.tensor(A) @ x).imag, (5,), torch.cdouble))
    assert Identity(2).to_dense(dtype=torch.float64).dtype == torch.float64


def test_to_dense_keeps_the_operators_batch():
    values = randn(2, 3)
    close(Diagonal(values, shape=(3,)).to_dense(), values.diag_embed())


def test_compositions_keep_the_fast_normal(monkeypatch):
    monkeypatch.setattr(Fourier, "forward", lambda *_: pytest.fail("the slow path ran"))
    operator = Stack([2 * (Fourier((4, 5), MASK) @ Diagonal(A))])
    assert operator.normal(randn(4, 5)).shape == (4, 5)


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match=r"returns shape \(4,\), but Matrix takes \(5,\)"):
        Matrix(A) @ Matrix(B)
    with pytest.raises(ValueError, match="different shapes"):
        Matrix(A) + Identity(5)
    with pytest.raises(ValueError, match="one input shape"):
        Stack([Identity(2), Identity(3)])
