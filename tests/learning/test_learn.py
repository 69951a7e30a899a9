import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from tests.helpers import close, imaging, randn, regression
from tests.potentials.catalogue import EVEN, each
from torchslm import ConvergenceWarning, DoubleLoop, SparseLinearModel, Term
from torchslm.learning import learn
from torchslm.operators import Convolution, Differences, Fourier, Identity, Matrix, Stack, Wavelet
from torchslm.potentials import Bernoulli, Gaussian, Laplace
from torchslm.potentials.rescaled import rescaled
from torchslm.variances import Sampling

SHAPE = (48, 48)
WAVELET = Wavelet(SHAPE, levels=2)
SOLVER = DoubleLoop(variances=Sampling(16), tol=0.03)


def draw(tau, seed, is_complex=False):
    """An image from the prior. A complex coefficient's size is Gamma(2), a real one's Gamma(1)."""
    random = np.random.default_rng(seed)
    size = random.gamma(1 + is_complex, 1, SHAPE) / np.asarray(tau)
    turn = random.uniform(size=SHAPE)
    sign = np.exp(2j * np.pi * turn) if is_complex else np.sign(turn - 0.5)
    return WAVELET.adjoint(torch.tensor(size * sign))


def measure(operator, image, noise_std, seed):
    y = operator(image)
    return y + noise_std * (2**0.5 if y.is_complex() else 1) * randn(
        *y.shape, dtype=y.dtype, seed=seed
    )


@pytest.mark.parametrize(("start_tau", "start_noise"), [(0.3, 1.0), (30.0, 0.01)])
@pytest.mark.parametrize("kind", ["blur", "fourier"])
def test_noise_and_scale_are_recovered_from_data_drawn_from_the_model(kind, start_tau, start_noise):
    if kind == "blur":
        operator = Convolution(SHAPE, torch.ones(3, 3) / 9)
    else:
        operator = Stack([Fourier(SHAPE, randn(48, seed=seed) > 0) for seed in (1, 2)])
    y = measure(operator, draw(3.0, 0, kind == "fourier"), 0.1, 5)
    model = SparseLinearModel(operator, [Term(WAVELET, Laplace(start_tau))], start_noise)
    learned = learn(model, y, solver=SOLVER, gibbs_steps=60)
    assert learned.converged
    assert learned.model.noise_std.item() == pytest.approx(0.1, rel=0.15)
    assert learned.model.terms[0].potential.tau.item() == pytest.approx(3.0, rel=0.15)
    assert model.terms[0].potential.tau == start_tau


def test_the_bound_alone_finds_the_noise_and_a_tau_that_is_too_small_within_its_limit():
    operator = Stack([Fourier(SHAPE, randn(48, seed=seed) > 0) for seed in (1, 2)])
    y = measure(operator, draw(3.0, 0, True), 0.1, 5)
    learned = learn(SparseLinearModel(operator, [Term(WAVELET, Laplace(1.0))]), y, solver=SOLVER)
    assert learned.model.noise_std.item() == pytest.approx(0.1, rel=0.15)
    assert 0.95 * (2 / 3) ** 0.5 < learned.factors[0].item() / 3 < 1


def test_level_weights_are_recovered_jointly_from_a_training_set():
    truth, levels = torch.tensor([8.0, 2.0, 0.5]), WAVELET.level_map()
    images = torch.stack([draw(truth[levels], seed) for seed in range(3)])
    model = SparseLinearModel(Identity(SHAPE), [Term(WAVELET, Laplace(1.0))], 0.05)
    y = measure(model.operator, images, 0.05, 1)
    learned = learn(model, y, noise=False, tau=[levels], solver=SOLVER)
    assert (learned.factors[0] / truth - 1).abs().max() < 0.15
    close(learned.model.terms[0].potential.tau, learned.factors[0][levels])


def test_items_can_learn_apart():
    model = SparseLinearModel(Identity(SHAPE), [Term(WAVELET, Laplace(1.0))], 0.05)
    y = measure(model.operator, torch.stack([draw(0.5, 0), draw(4.0, 1)]), 0.05, 1)
    together = learn(model, y, noise=False, shared=False, solver=SOLVER).factors[0]
    for item, tau in enumerate([0.5, 4.0]):
        close(together[item], learn(model, y[item], noise=False, solver=SOLVER).factors[0], 1e-3)
        assert together[item].item() == pytest.approx(tau, rel=0.15)


def test_overlapping_gaussian_terms_maximise_the_exact_marginal_likelihood():
    matrix, steps = randn(40, 20).numpy(), np.diff(np.eye(20), axis=0)

    def covariance(ridge, smooth, noise):
        prior = np.linalg.inv(ridge**2 * np.eye(20) + smooth**2 * steps.T @ steps)
        return matrix @ prior @ matrix.T + noise**2 * np.eye(40)

    y = np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance(1, 2, 0.5), 6)
    best = minimize(
        lambda p: -multivariate_normal(cov=covariance(*np.exp(p))).logpdf(y).sum(), np.zeros(3)
    )
    terms = [Term(Identity(20), Gaussian(1.0)), Term(Differences(20), Gaussian(1.0))]
    model = SparseLinearModel(Matrix(matrix), terms, 1.0)
    learned = learn(model, y, tau="terms", solver=DoubleLoop(tol=1e-7), tol=1e-5, max_iter=300)
    close(torch.cat([*learned.factors, learned.model.noise_std[None]]), np.exp(best.x), 1e-3)


def test_a_bernoulli_likelihood_is_left_alone():
    features = randn(400, 10)
    labels = (features @ (2 * randn(10, seed=1)) + 1.8 * randn(400, seed=2)).sign()
    terms = [Term(Matrix(features), Bernoulli(1.0, labels)), Term(Identity(10), Gaussian(5.0))]
    learned = learn(SparseLinearModel(None, terms), None)
    assert learned.model.terms[0] is terms[0]
    spread = (learned.posterior.mean.square() + learned.posterior.variance).mean().sqrt()
    close(1 / learned.model.terms[1].potential.tau[0], spread, 0.02)


@each(EVEN)
def test_rescaling_stretches_the_argument(potential):
    s, factor = randn(5), randn(5, seed=1).abs()
    close(rescaled(potential, factor)(s), potential(factor * s))


def test_makes_no_tensor_on_the_default_device():
    model, y = imaging(6)
    with torch.device("meta"):
        learned = learn(model, y, tau="terms", solver=SOLVER, tol=0.5)
    assert learned.model.noise_std.device.type == "cpu"


def test_failures_are_reported():
    with pytest.warns(ConvergenceWarning, match="learn did not converge in 2 iterations"):
        assert not learn(*regression(Laplace(1e3)), max_iter=2).converged
    with pytest.raises(ValueError, match="one entry a term"):
        learn(*regression(), tau="levels")
    with pytest.raises(ValueError, match=r"broadcast to \(20,\)"):
        learn(*regression(), tau=[torch.arange(3)])
