"""Error bars on real tables, against Hamiltonian Monte Carlo that is written out here."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from benchmarks.ep import compare, linear, logistic
from torchslm import EP, DoubleLoop, Gibbs
from torchslm.operators import Matrix
from torchslm.potentials import Gaussian, Laplace


def hamiltonian(energy, gradient, curvature, chains=40, draws=120, burn_in=20):
    """Exact draws. `curvature` only sets the mass matrix."""
    random, root = np.random.default_rng(0), np.linalg.inv(np.linalg.cholesky(curvature))
    u, kept = np.zeros((chains, len(root))), []
    # Chains that start far up a steep slope would reject every proposal.
    for _ in range(100):
        u = u - 0.05 * gradient(u) @ root.T @ root
    for _ in range(burn_in + draws):
        step, momentum = random.uniform(0.02, 0.4, (chains, 1)), random.normal(size=u.shape)
        v, p = u, momentum
        for _ in range(10):
            v = v + step / 2 * p @ root
            p = p - step * gradient(v) @ root.T
            v = v + step / 2 * p @ root
        gain = energy(u) - energy(v) + (momentum**2 - p**2).sum(1) / 2
        u = np.where((gain > -random.exponential(size=chains))[:, None], v, u)
        kept.append(u)
    return torch.tensor(np.concatenate(kept[burn_in:]))


@pytest.fixture(scope="module")
def classification():
    model, y, features = logistic(Gaussian(1.0))
    rows = (features * model.terms[0].potential.labels[:, None]).numpy()
    draws = hamiltonian(
        lambda u: np.logaddexp(0, -u @ rows.T).sum(1) + (u**2).sum(1) / 2,
        lambda u: u - expit(-u @ rows.T) @ rows,
        0.02 * rows.T @ rows + np.eye(30),
    )
    return model, y, features, draws


@pytest.fixture(scope="module")
def regression():
    model, y, features = linear(Laplace(20.0), 40)
    rows, data = features[:40].numpy() / 0.7, y.numpy() / 0.7
    draws = hamiltonian(
        lambda u: ((u @ rows.T - data) ** 2).sum(1) / 2 + 20 * np.abs(u).sum(1),
        lambda u: (u @ rows.T - data) @ rows + 20 * np.sign(u),
        rows.T @ rows + 800 * np.eye(55),
    )
    return model, y, features, draws


def scores(solver, model, y, features, draws):
    """The median ratio of stds and the mean coverage: of the weights, then of the predictions."""
    posterior = solver(model, y)
    pairs = [(posterior, draws), (posterior.predict(Matrix(features)), draws @ features.T)]
    found = [compare(*pair) for pair in pairs]
    return [(ratio.median().item(), held.mean().item()) for ratio, held in found]


@pytest.mark.parametrize("case", ["classification", "regression"])
def test_ep_has_the_right_error_bars(case, request):
    for ratio, held in scores(EP(), *request.getfixturevalue(case)):
        assert ratio == pytest.approx(1, abs=0.05)
        assert 0.87 <= held <= 0.93


@pytest.mark.parametrize(
    ("case", "ratio", "held"), [("classification", 0.43, 0.53), ("regression", 0.80, 0.81)]
)
def test_how_far_the_variational_predictions_fall_short(case, ratio, held, request):
    found = scores(DoubleLoop(), *request.getfixturevalue(case))[1]
    assert found == pytest.approx((ratio, held), abs=0.04)


def test_gibbs_lets_a_user_check_a_classifier(classification):
    model, y, _, draws = classification
    found = Gibbs(samples=250, burn_in=80, chains=8)(model, y)
    assert (found.std / draws.std(0)).median().item() == pytest.approx(1, abs=0.05)
    assert ((found.mean - draws.mean(0)).abs() / draws.std(0)).max() < 0.25
