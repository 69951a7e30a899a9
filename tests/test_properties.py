"""Seeded random compositions, shapes, types and scales."""

import random
import warnings

import pytest
import torch
from sklearn.linear_model import LassoLars, LogisticRegression

from tests.helpers import close, noisy_kspace, pairs, phantom, randn, real_matrix
from torchslm import MAP, ConvergenceWarning, DoubleLoop, SparseLinearModel, Term, mri
from torchslm import operators as op
from torchslm.potentials import Bernoulli, Gaussian, Laplace
from torchslm.variances import Exact

C = torch.complex128


def square(shape, pick, depth):
    """A random operator from `shape` to `shape`."""
    seed = pick.randrange(1000)
    leaves = [
        lambda: op.Diagonal(randn(*shape, dtype=C, seed=seed)),
        lambda: op.Fourier(shape, randn(shape[-1], seed=seed) > -0.5),
        lambda: op.Wavelet(shape, pick.choice(["haar", "db4", "coif1"]), pick.randint(1, 4)),
        lambda: op.Convolution(shape, randn(3, seed=seed), boundary="zero"),
        lambda: (d := op.Differences(shape, circular=pick.random() < 0.5)).H @ d,
        lambda: (s := op.Stack([op.Fourier(shape), op.Imag(shape)])).H @ s,
        lambda: op.Real(shape).H @ op.Imag(shape),
    ]
    if depth == 0:
        return pick.choice(leaves)()
    a, b = square(shape, pick, depth - 1), square(shape, pick, pick.randrange(depth))
    return pick.choice([lambda: a @ b, lambda: a + b, lambda: a.H - 0.5j * b])()


def problem(seed):
    pick = random.Random(seed)
    shape = tuple(pick.randint(1, 5) for _ in range(pick.randint(1, 3)))[: 2 + seed % 2]
    return shape, square(shape, pick, 2), pick


@pytest.mark.parametrize("seed", range(40))
def test_any_composition_has_its_adjoint_and_normal(seed):
    shape, operator, pick = problem(seed)
    x, y = (randn(*shape, dtype=C, seed=seed + k) for k in (1, 2))
    size = 1 + operator(x).norm() * y.norm()
    assert (
        abs(pairs(operator(x).to(C)) @ pairs(y) - pairs(x) @ pairs(operator.adjoint(y).to(C)))
        < 1e-12 * size
    )
    close(x + operator.normal(x), x + operator.adjoint(operator(x)))
    scale = 10.0 ** pick.randint(-8, 8)
    close(x + operator((scale * x).cfloat().expand(2, *shape))[1] / scale, x + operator(x), 1e-4)


@pytest.mark.parametrize("seed", range(16))
def test_any_gaussian_model_at_any_scale_matches_dense_algebra(seed):
    shape, operator, pick = problem(seed)
    operator = op.Diagonal(torch.ones(shape, dtype=C)) @ operator + 0.1j * op.Identity(shape)
    matrix, y = real_matrix(operator, shape, C), randn(*shape, dtype=C, seed=seed)
    covariance = (matrix.T @ matrix + 4 * torch.eye(len(matrix))).inverse()
    scale, dtype = 10.0 ** pick.randint(-8, 8), pick.choice([torch.complex64, C])
    model = SparseLinearModel(operator, [Term(op.Identity(shape), Gaussian(2 / scale))], scale)
    data = (scale * y).to(dtype)
    posterior = DoubleLoop(variances=Exact(), tol=1e-4)(model, data)
    for mean in (posterior.mean, MAP(tol=1e-5)(model, data).mean):
        close(pairs(mean) / scale, covariance @ matrix.T @ pairs(y), 1e-3)
    close(
        posterior.variance.flatten() / scale**2, covariance.diagonal().reshape(-1, 2).sum(1), 1e-3
    )


def badly_scaled(seed):
    """Features with columns from 1e-3 to 1e3, a sparse response, and a precision to solve in."""
    pick = random.Random(seed)
    rows, columns = pick.choice([(60, 20), (30, 80), (120, 40), (50, 150)])
    features = randn(rows, columns, seed=seed) + pick.choice([0, 1, 3]) * randn(rows, 1, seed=99)
    response = features[:, ::6] @ randn(columns, seed=seed + 1)[::6] + 0.3 * randn(rows, seed=98)
    scales = torch.tensor([10 ** pick.uniform(-3, 3) for _ in range(columns)])
    return features * scales, response, pick.choice([torch.float32, torch.float64]), pick


def assert_right_or_reported(model, y, objective, best):
    """In full, `MAP` converges. Cut short, it may fail, but must then say so."""
    for solver in (MAP(), MAP(max_iter=35)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = solver(model, y)
        if estimate.converged:
            assert objective(estimate.mean.double()) <= 1.001 * objective(torch.tensor(best))
        else:
            assert (solver.max_iter, [w.category for w in caught]) == (35, [ConvergenceWarning])


@pytest.mark.parametrize("seed", range(12))
def test_the_lasso_at_any_scale_of_columns_rows_and_units(seed):
    features, y, dtype, pick = badly_scaled(seed)
    tau, unit = 10 ** pick.uniform(-1, 2), 10 ** pick.uniform(-4, 4)
    rows = torch.tensor([10 ** pick.uniform(-3, 3) for _ in y]).double()
    best = LassoLars(tau * 0.09 / len(y), fit_intercept=False, max_iter=9999).fit(features, y).coef_
    operator = op.Matrix(rows[:, None] * features)
    if seed % 3 == 0:
        operator = op.FunctionOperator(operator, operator.adjoint, operator.in_shape, len(y))
    prior = Term(op.Identity(features.shape[1]), Laplace(tau / unit))

    def objective(u):
        return (features @ u / unit - y).square().sum() / 0.18 + tau * u.abs().sum() / unit

    model = SparseLinearModel(operator, [prior], 0.3 * unit * rows)
    assert_right_or_reported(model, (unit * rows * y).to(dtype), objective, unit * best)


@pytest.mark.parametrize("seed", range(20, 26))
def test_logistic_regression_at_any_scale_of_columns(seed):
    features, response, dtype, pick = badly_scaled(seed)
    tau, labels = 10 ** pick.uniform(-2, 1), response.sign()
    peer = LogisticRegression(C=1 / tau, l1_ratio=1, solver="liblinear", fit_intercept=False)
    best = peer.set_params(tol=1e-6, max_iter=10**4, random_state=0).fit(features, labels).coef_[0]
    terms = [
        Term(op.Matrix(features.to(dtype)), Bernoulli(1.0, labels)),
        Term(op.Identity(features.shape[1]), Laplace(tau)),
    ]

    def objective(u):
        return -(labels * (features @ u)).sigmoid().log().sum() + tau * u.abs().sum()

    assert_right_or_reported(SparseLinearModel(None, terms), None, objective, best)


@pytest.mark.parametrize("noise", [1e-5, 1e-7])
@pytest.mark.parametrize("coverage", ["full", "half"])
def test_single_precision_at_a_very_high_signal_to_noise_ratio(noise, coverage):
    kspace = noisy_kspace(24, 24, noise, C)
    mask = None if coverage == "full" else mri.masks.variable_density(24, 14, center=8)
    single, double = (mri.reconstruct(k, mask, noise_std=noise) for k in (kspace.cfloat(), kspace))
    assert single.converged
    assert (
        mri.error(single.image, phantom(24, 24)[0])
        < 1.2 * mri.error(double.image, phantom(24, 24)[0]) + 1e-6
    )
    assert single.noise_std < 1.1e-5
    if noise > 1e-6 or mask is not None:
        assert (single.std / double.std).median().item() == pytest.approx(1, abs=0.2)


def test_a_volume_with_an_empty_plane():
    volume = phantom(12, 12, torch.complex64)[0] * torch.tensor([1, 1, 0, 1, 1, 1])[:, None, None]
    result = mri.reconstruct(mri.to_kspace(volume, volume=True), volume=True)
    close(result.image, volume, 1e-2)
    assert result.std.isfinite().all()


def test_the_toeplitz_product_at_an_oversampling_of_one_and_a_half():
    radius, angle = (torch.arange(9).double() - 4) / 9, torch.arange(5).double()
    trajectory = radius[:, None, None] * torch.stack([angle.cos(), angle.sin()], 1)
    places = torch.cartesian_prod(*[torch.arange(6).double() - 3] * 2)
    matrix = (-2j * torch.pi * trajectory.reshape(-1, 2) @ places.T.to(C)).exp() / 6
    x = randn(6, 6, dtype=C)
    close(op.NUFFT((6, 6), trajectory).normal(x).flatten(), matrix.mH @ matrix @ x.flatten())


def test_a_cast_then_a_new_mask_leaves_nothing_stale():
    maps, x = randn(2, 4, 5, dtype=torch.complex64), randn(4, 5, dtype=C)
    fourier = op.Fourier((2, 4, 5), torch.ones(5), axes=(1, 2))
    model = SparseLinearModel(fourier @ op.Coils(maps), [Term(op.Wavelet((4, 5)), Laplace(1.0))])
    y = model.operator(x)
    MAP(tol=0.1)(model, y.cfloat())
    model.double()
    fourier.mask = torch.tensor([1.0, 0, 1, 1, 0]).double()
    fresh = op.Fourier((2, 4, 5), fourier.mask, axes=(1, 2)) @ op.Coils(maps.to(C))
    close(
        MAP(tol=0.1)(model, y).mean,
        MAP(tol=0.1)(SparseLinearModel(fresh, list(model.terms)), y).mean,
    )
