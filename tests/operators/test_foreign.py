"""Operators that users bring: what is refused, what is checked, and what is filled in."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator as SciPyOperator
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

from tests.helpers import close, imaging, randn, regression
from torchslm import ARD, EP, MAP, DoubleLoop, Gibbs, SparseLinearModel, Term, io
from torchslm import operators as op
from torchslm.potentials import Laplace
from torchslm.testing import check_operator

X = randn(5, 8)
BOTH = [torch.float32, torch.float64, torch.complex128]


def model_of(operator):
    prior = Term(op.Identity(operator.in_shape), Laplace(1.0))
    return SparseLinearModel(operator, [prior], 0.1), randn(*operator.out_shape)


def blur_every_axis(x):
    return x + sum(x.roll(1, axis) + x.roll(-1, axis) for axis in range(x.ndim))


def double_in_place(x):
    return x.mul_(2)


class Shift(op.LinearOperator):
    """Its adjoint wraps round, and its forward map does not."""

    def forward(self, x):
        return torch.nn.functional.pad(x[..., :-1], (1, 0))

    def adjoint(self, y):
        return y.roll(-1, -1)


def function(forward, adjoint, rows=8, **options):
    return lambda: op.FunctionOperator(forward, adjoint, 8, rows, **options)


FAULTS = {
    "FunctionOperator.* adjoint that is 0.125 times": function(
        lambda x: x @ X.T, lambda y: y @ X / 8, 5
    ),
    "blur_every_axis.* mixes the items of a batch": function(blur_every_axis, blur_every_axis),
    "Shift.* adjoint that is not that": lambda: Shift(8, 8),
    "fails on leading batch axes": function(lambda x: X @ x, lambda y: X.T @ y, 5),
    "overwrites its input": function(double_in_place, double_in_place),
    "not linear": function(lambda x: x + 1, lambda y: y),
    "normal map": function(lambda x: 2 * x, lambda y: 2 * y, normal=lambda x: 2 * x),
    "SciPyOperator.* is 2 times": lambda: op.Matrix(
        SciPyOperator((8, 8), lambda x: x, lambda y: 2 * y, dtype=float)
    ),
}


@pytest.mark.parametrize(("message", "build"), FAULTS.items(), ids=range(len(FAULTS)))
def test_a_faulty_operator_is_named_by_solvers_and_by_the_kit(message, build):
    with pytest.raises(ValueError, match=message):
        DoubleLoop()(*model_of(build()))
    with pytest.raises(AssertionError, match=message):
        check_operator(build())


@pytest.mark.parametrize("solver", [MAP(), EP(), ARD(), Gibbs()], ids=lambda s: type(s).__name__)
def test_a_fault_is_found_inside_a_term_however_small_its_share(solver):
    hidden = op.Stack([op.Identity(8), 1e-6 * Shift(8, 8).H])
    with pytest.raises(ValueError, match="Shift"):
        solver(SparseLinearModel(op.Identity(8), [Term(hidden, Laplace(1.0))]), randn(8))


def test_an_adjoint_that_forgets_to_conjugate_is_found_where_complex_values_reach_it():
    values = randn(8, dtype=torch.complex128)
    wrong = op.FunctionOperator(lambda x: values * x, lambda y: values * y, 8, 8)
    with pytest.raises(ValueError, match="adjoint"):
        MAP()(*model_of(wrong @ op.Fourier(8)))


def test_a_users_operator_is_checked_once_and_ours_never(monkeypatch):
    checked = []
    monkeypatch.setattr(
        "torchslm.operators.soundness.first_fault", lambda part, *_: checked.append(part)
    )
    own = op.FunctionOperator(lambda x: x @ X.T, None, 8, 5)
    for problem in (imaging(8), model_of(own), model_of(2 * own)):
        MAP(tol=0.1)(*problem)
    assert checked == [own]


@pytest.mark.parametrize(
    ("message", "operator", "reference"),
    [
        ("differs from the reference", op.Identity(8), np.flip),
        ("returns torch.float32", function(torch.Tensor.float, torch.Tensor.float)(), None),
        ("gradient", function(torch.Tensor.detach, torch.Tensor.detach)(), None),
    ],
)
def test_the_kit_looks_further_than_a_solver(message, operator, reference):
    with pytest.raises(AssertionError, match=message):
        check_operator(operator, reference, dtypes=[torch.float64], tol=1e-5)


@pytest.mark.slow
def test_the_kit_runs_without_pytest():
    code = (
        "import sys; sys.modules['pytest'] = None; from torchslm import operators, testing;"
        "testing.check_operator(operators.Wavelet(8))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("forward", "reference", "rows", "dtypes"),
    [
        (lambda x: x.cumsum(-1)[..., ::2], lambda x: x.cumsum()[::2], 4, BOTH),
        (torch.fft.fft, np.fft.fft, 8, BOTH),
        (torch.fft.rfft, np.fft.rfft, 5, BOTH[:2]),
    ],
)
def test_autograd_finds_the_adjoint(forward, reference, rows, dtypes):
    check_operator(op.FunctionOperator(forward, None, 8, rows), reference, dtypes=dtypes)


def test_the_adjoint_of_a_complex_map_on_real_values_is_complex():
    close(op.FunctionOperator(torch.fft.fft, None, 8, 8).H(randn(8)), 8 * np.fft.ifft(randn(8)))


def test_a_solve_and_its_gradient_through_an_adjoint_by_autograd():
    def solve(build):
        scale = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
        mean = DoubleLoop(tol=1e-5)(*model_of(build(scale))).mean
        return mean, torch.autograd.grad(mean.square().sum(), scale)[0]

    def own(scale):
        return op.FunctionOperator(lambda x: scale * X @ x, in_shape=8, out_shape=5, batched=False)

    for found, expected in zip(solve(own), solve(lambda s: op.Matrix(s * X)), strict=True):
        close(found, expected, 1e-3)
    with torch.inference_mode():
        close(own(1.0).adjoint(randn(5)), randn(5) @ X)


def test_a_function_that_autograd_cannot_follow_asks_for_its_adjoint():
    opaque = op.FunctionOperator(lambda x: torch.tensor(x.numpy().cumsum(-1)), None, 8, 8)
    with pytest.raises(ValueError, match="autograd cannot find the adjoint"):
        MAP()(*model_of(opaque))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_scipy_operator_is_an_operator(dtype):
    matrix = randn(5, 8, dtype=dtype).numpy()
    check_operator(op.Matrix(aslinearoperator(matrix)), lambda x: matrix @ x, dtypes=BOTH)


def test_scipy_operators_go_wherever_ours_do():
    model, y = regression()
    matrix = model.operator.values.numpy()
    foreign = SciPyOperator((12, 20), lambda x: matrix @ x, lambda v: v @ matrix, dtype=float)
    prior = Term(aslinearoperator(np.eye(20)), Laplace(2.0))
    found, expected = (
        EP(tol=1e-6)(m, y) for m in (SparseLinearModel(foreign, [prior], 0.1), model)
    )
    close(found.mean, expected.mean, 1e-5)
    close(found.predict(foreign).std, expected.predict(model.operator).std, 1e-5)
    with pytest.raises(ValueError, match="needs rmatvec"):
        op.Matrix(SciPyOperator((12, 20), lambda x: matrix @ x, dtype=float))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, torch.Tensor.to_sparse])
def test_a_free_intercept_matches_scikit_learn(form):
    features = randn(30, 8) + 2
    y = 50 + features[:, 2] + 0.1 * randn(30, seed=1)
    peer = Lasso(100 * 0.01 / 30, tol=1e-12).fit(features, y)
    given = features if form is torch.Tensor.to_sparse else features.numpy()
    operator = op.Matrix(form(given), intercept=True)
    model = SparseLinearModel(operator, [Term(op.Selection(9, range(8)), Laplace(100.0))], 0.1)
    close(MAP(tol=1e-8)(model, y).mean, np.append(peer.coef_, peer.intercept_), 1e-7)
    with pytest.raises(ValueError, match=r"for an intercept.*Selection\(9, range\(8\)\)"):
        SparseLinearModel(operator, [Term(op.Identity(8), Laplace(1.0))])


def test_radon_angles_get_their_gradient():
    image, angles = randn(5, 6), torch.tensor([0.3, 1.1, 2.0], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda a: op.Radon((5, 6), a).normal(image), angles.requires_grad_(), atol=1e-4
    )


def test_radon_angles_can_be_learned_and_stored(tmp_path):
    image, truth = randn(6, 6), torch.tensor([0.3, 1.1, 2.0], dtype=torch.float64)
    y, scanner = op.Radon((6, 6), truth)(image), op.Radon((6, 6), torch.nn.Parameter(truth + 0.05))
    optimiser = torch.optim.Rprop(scanner.parameters())
    for _ in range(30):
        optimiser.zero_grad()
        (scanner(image) - y).square().sum().backward()
        optimiser.step()
    close(scanner.angles, truth, 1e-3)
    io.save(scanner, tmp_path / "scanner.pt")
    close(io.load(tmp_path / "scanner.pt")(image), op.Radon((6, 6), scanner.angles.tolist())(image))
    check_operator(scanner)
    scanner.load_state_dict({"angles": truth})
    close(scanner(image), y)
