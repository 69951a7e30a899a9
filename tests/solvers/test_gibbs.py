import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from tests.helpers import close, imaging, randn, regression
from tests.potentials.catalogue import EVEN, with_density
from torchslm import ConvergenceWarning, Gibbs, SparseLinearModel, Term
from torchslm.operators import Identity, Matrix
from torchslm.potentials import Bernoulli, ExponentialPower, Gaussian
from torchslm.potentials.polya_gamma import polya_gamma
from torchslm.solvers.diagnostics import diagnose


@pytest.mark.parametrize("form", ["scalars", "group", "complex"])
@with_density({name: EVEN[name] for name in ("laplace", "student", "gaussian", "sech2")})
def test_moments_match_quadrature(potential, density, form):
    matrix, y = np.array([[1.0, -0.6], [0.6, 1.0]]), np.array([1.2, -0.4])
    offset = np.array([0.2, 0.0])
    if form == "complex":
        term = Term(Identity(1), potential, offset=[0.2])
        model, data = SparseLinearModel(Matrix([[1 + 0.6j]]), [term], 0.7), np.array([1.2 - 0.4j])
    else:
        term = Term(Identity(2), potential, 0 if form == "group" else None, offset)
        model, data = SparseLinearModel(Matrix(matrix), [term], 0.7), y
    result = Gibbs(samples=60, burn_in=20, chains=500)(model, data)

    u = np.stack(np.meshgrid(*[np.linspace(-5, 5, 501)] * 2), -1).reshape(-1, 2)
    s = u - offset if form == "scalars" else np.linalg.norm(u - offset, axis=1, keepdims=True)
    weight = np.exp(-((u @ matrix.T - y) ** 2).sum(1) / (2 * 0.49)) * density(s).prod(1)
    mean = np.average(u, 0, weight)
    variance = np.average((u - mean) ** 2, 0, weight)
    count = result.effective_sample_size.min().item()
    found = torch.view_as_real(result.mean)[0] if form == "complex" else result.mean
    assert count > 5000
    assert (np.abs(found.numpy() - mean) < 4 * np.sqrt(variance / count)).all()
    variance = variance.sum(keepdims=True) if form == "complex" else variance
    np.testing.assert_allclose(result.variance.numpy(), variance, rtol=4 * np.sqrt(4 / count))
    np.testing.assert_allclose(result.std.numpy(), variance**0.5, rtol=2 * np.sqrt(4 / count))


def test_logistic_regression_matches_quadrature():
    features, labels = 2 * randn(9, 2), torch.tensor([1, -1, 1, 1, -1, 1, 1, -1, 1])
    terms = [Term(Matrix(features), Bernoulli(1.5, labels)), Term(Identity(2), Gaussian(0.7))]
    result = Gibbs(samples=60, burn_in=20, chains=500)(SparseLinearModel(None, terms), None)

    u = torch.cartesian_prod(*[torch.linspace(-4, 4, 301).double()] * 2)
    weight = (1.5 * labels * (u @ features.T)).sigmoid().prod(1) * (-0.245 * u**2).sum(1).exp()
    mean = weight @ u / weight.sum()
    variance = weight @ (u - mean).square() / weight.sum()
    count = result.effective_sample_size.min()
    assert count > 5000
    assert ((result.mean - mean).abs() < 4 * (variance / count).sqrt()).all()
    assert ((result.variance / variance - 1).abs() < 4 * (3 / count).sqrt()).all()


@pytest.mark.parametrize("shape", [1, 2])
@pytest.mark.parametrize("c", [0.0, 1.0, 8.0, 300.0])
def test_polya_gamma_draws_have_the_right_laplace_transform(shape, c):
    draws = polya_gamma(shape, torch.full((20000,), c), torch.Generator().manual_seed(0)).double()
    for t in np.array([0.3, 1, 4]) / draws.mean().item():
        values = (-t * draws).exp()
        expected = (np.cosh(c / 2) / np.cosh(np.sqrt(c**2 / 4 + t / 2))) ** shape
        assert abs(values.mean() - expected) < 4 * values.std() / 20000**0.5


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_effective_sample_size_of_an_autoregression(correlation):
    chains = torch.tensor(lfilter([1], [1, -correlation], randn(2000, 4, 50).numpy(), axis=0))
    sizes, r_hat = diagnose(chains)
    assert sizes.mean().item() == pytest.approx(8000 * (1 - correlation) / (1 + correlation), 0.07)
    assert r_hat.max() < 1.02


def test_r_hat_sees_chains_that_disagree_or_drift():
    noise = randn(400, 4, 1)
    assert diagnose(noise + torch.tensor([0, 0, 0, 2])[:, None])[1] > 1.2
    assert diagnose(noise + torch.linspace(0, 4, 400)[:, None, None])[1] > 1.2


def test_a_short_run_on_a_batch_says_so_and_is_repeatable_on_any_default_device():
    model, y = imaging(4)
    solver = Gibbs(samples=8, burn_in=0, chains=2)
    with pytest.warns(ConvergenceWarning, match="R-hat reaches"), torch.device("meta"):
        first, second = (solver(model, y.expand(3, 4, 4)) for _ in range(2))
    assert not first.converged
    assert first.draws.shape == (8, 2, 3, 4, 4)
    close(first.draws, second.draws, 0)


def test_other_potentials_are_refused():
    with pytest.raises(ValueError, match="not ExponentialPower"):
        Gibbs()(*regression(ExponentialPower(1.0, 1.5)))
