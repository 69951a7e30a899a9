import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls
from sklearn.linear_model import Lasso, LogisticRegression

from tests.helpers import close, imaging, randn, regression
from tests.potentials.catalogue import EVEN, each
from torchslm import MAP, ConvergenceWarning, SparseLinearModel, Term
from torchslm.operators import Differences, Identity, Matrix, Selection, Wavelet
from torchslm.potentials import Bernoulli, Gaussian, Laplace

TIGHT = MAP(tol=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("rows", "tau"), [(12, 20.0), (40, 5.0), (12, 1e4)])
def test_matches_the_lasso_zeros_included(rows, tau, nonnegative):
    model, y = regression(Laplace(tau), rows=rows)
    lasso = Lasso(tau * 0.1**2 / rows, fit_intercept=False, positive=nonnegative, tol=1e-14)
    expected = lasso.set_params(max_iter=10**6).fit(model.operator.values.numpy(), y.numpy()).coef_
    estimate = MAP(tol=1e-9, nonnegative=nonnegative)(model, y)
    close(estimate.mean, expected, 1e-6)
    assert np.array_equal(estimate.mean.numpy() == 0, expected == 0)
    misfit = (y - model.operator.values @ estimate.mean).square().sum() / (2 * 0.1**2)
    close(estimate.objective, misfit + tau * estimate.mean.abs().sum())


def test_matches_l1_logistic_regression_with_a_free_intercept():
    features = randn(60, 8)
    labels = (features[:, 0] - features[:, 3] + 0.5 + randn(60, seed=1)).sign()
    peer = LogisticRegression(C=1 / 3, l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    peer.set_params(random_state=0).fit(features.numpy(), labels.numpy())
    terms = [
        Term(Matrix(torch.cat([features, torch.ones(60, 1)], 1)), Bernoulli(1.0, labels)),
        Term(Selection(9, range(8)), Laplace(3.0)),
    ]
    estimate = TIGHT(SparseLinearModel(None, terms), None)
    expected = np.append(peer.coef_[0], peer.intercept_)
    close(estimate.mean, expected, 1e-6)
    assert (expected == 0).any()
    assert np.array_equal(estimate.mean.numpy() == 0, expected == 0)


def test_a_constrained_ridge_matches_nonnegative_least_squares():
    model, y = regression(Gaussian(2.0))
    matrix = np.vstack([model.operator.values.numpy() / 0.1, 2 * np.eye(20)])
    expected, _ = nnls(matrix, np.append(y.numpy() / 0.1, np.zeros(20)))
    estimate = MAP(tol=1e-9, nonnegative=True)(model, y)
    close(estimate.mean, expected, 1e-6)
    assert np.array_equal(estimate.mean.numpy() == 0, expected == 0)


@each(EVEN)
def test_every_potential_ends_in_a_local_minimum(potential):
    model, y = regression(potential, noise_std=0.3)
    estimate = MAP(tol=1e-7)(model, y)

    def objective(u):
        return (u @ model.operator.values.T - y).square().sum(-1) / 0.18 + potential(u).sum(-1)

    close(estimate.objective, objective(estimate.mean))
    steps = 1e-4 * torch.cat([torch.eye(20), -torch.eye(20), randn(50, 20)])
    assert (objective(estimate.mean + steps) > estimate.objective).all()


@each({name: EVEN[name] for name in ("own kinked", "power 0.7", "mixture")})
def test_every_kink_gives_exact_zeros(potential):
    assert (MAP()(*regression(potential, noise_std=0.3)).mean == 0).sum() >= 5


def test_complex_wavelet_denoising_is_a_soft_threshold():
    y, offset = (randn(6, 7, dtype=torch.complex128, seed=seed) for seed in (0, 1))
    wavelet = Wavelet((6, 7))
    model = SparseLinearModel(Identity((6, 7)), [Term(wavelet, Laplace(4), offset=offset)], 0.5)
    s = wavelet(y) - offset
    expected = s.sgn() * (s.abs() - 1).clamp_min(0)
    found = wavelet(TIGHT(model, y).mean) - offset
    close(found, expected, 1e-7)
    assert found[expected == 0].abs().max() < 1e-14


def test_isotropic_total_variation_matches_a_generic_optimiser():
    y = randn(4, 5)

    def smoothed(flat):
        u = torch.tensor(flat, requires_grad=True)
        image = u.reshape(4, 5)
        down, right = image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])
        value = (image - y).square().sum() / 2 + 0.3 * (down**2 + right**2 + 1e-12).sqrt().sum()
        return value.item(), torch.autograd.grad(value, u)[0].numpy()

    expected = minimize(smoothed, y.flatten().numpy(), jac=True, method="BFGS", tol=1e-10).x
    term = Term(Differences((4, 5)), Laplace(0.3), groups=0)
    estimate = TIGHT(SparseLinearModel(Identity((4, 5)), [term], 1.0), y)
    close(estimate.mean.flatten(), expected, 1e-4)


def test_a_warm_start_reaches_the_same_mode():
    model, y = regression()
    close(TIGHT(model, y, init=MAP()(model, -y)).mean, TIGHT(model, y).mean, 1e-6)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="MAP did not converge in 3 iterations.*max_iter"):
        estimate = MAP(max_iter=3)(*imaging())
    assert not estimate.converged
    assert estimate.mean.abs().sum() > 0
