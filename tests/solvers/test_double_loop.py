import pytest
import torch
from torch.distributions import MultivariateNormal

from tests.helpers import close, dense_precision, imaging, pairs, randn, real_matrix, regression
from torchslm import ConvergenceWarning, DoubleLoop, SparseLinearModel, Term
from torchslm.model.precision import Hessian
from torchslm.model.problem import Problem
from torchslm.operators import Differences, Fourier, Identity, Matrix, Real
from torchslm.potentials import Bernoulli, Gaussian, Laplace
from torchslm.variances import Exact, Lanczos, Sampling

TIGHT = DoubleLoop(variances=Exact(), tol=1e-9)


@pytest.mark.parametrize("rows", [3, 9])
def test_a_gaussian_model_is_exact_with_a_noise_level_for_each_measurement(rows):
    matrix, y, centre = randn(rows, 6), randn(rows, seed=1), randn(6, seed=2)
    noise, tau = randn(rows, seed=3).abs() + 0.1, randn(6, seed=4).abs() + 0.5
    term = Term(Identity(6), Gaussian(tau), offset=centre)
    posterior = TIGHT(SparseLinearModel(Matrix(matrix), [term], noise), y)

    covariance = (matrix.T / noise**2 @ matrix + (tau**2).diag()).inverse()
    close(posterior.mean, covariance @ (matrix.T @ (y / noise**2) + tau**2 * centre), 1e-8)
    close(posterior.variance, covariance.diagonal())
    marginal = MultivariateNormal(matrix @ centre, (noise**2).diag() + matrix / tau**2 @ matrix.T)
    normaliser = ((2 * torch.pi) ** 0.5 / tau).log().sum()
    close(posterior.log_partition, marginal.log_prob(y) + normaliser)


def test_a_complex_model_equals_its_real_form_with_groups_of_two():
    model, y = imaging(6)
    y = y.where(model.operator.outer.mask, torch.nan)
    posterior = TIGHT(model, y)

    def rows(operator):
        matrix = real_matrix(operator, (6, 6), torch.complex128)
        live = matrix.reshape(operator(y.nan_to_num()).numel(), -1).any(1)
        return matrix[live.repeat_interleave(len(matrix) // len(live))]

    terms = []
    for term, size in zip(model.terms, (2, 2, 1), strict=True):
        matrix = rows(term.operator)
        terms.append(Term(Matrix(matrix), term.potential, torch.arange(len(matrix)) // size))
    real_model = SparseLinearModel(Matrix(rows(model.operator)), terms, 0.02)
    real = TIGHT(real_model, pairs(y[:, model.operator.outer.mask]))
    close(pairs(posterior.mean), real.mean, 1e-7)
    close(posterior.variance.flatten(), real.variance.reshape(-1, 2).sum(1), 1e-7)
    close(posterior.log_partition, real.log_partition)


def test_groups_by_axis_equal_groups_by_label():
    y, tau = randn(4, 5), randn(4, 5, seed=1).abs() + 1
    labels = 7 * torch.arange(20).reshape(4, 5).expand(2, 4, 5) - 3
    first, second = (
        TIGHT(SparseLinearModel(Identity((4, 5)), [Term(Differences((4, 5)), *args)], 0.5), y)
        for args in [(Laplace(tau), 0), (Laplace(tau.flatten()), labels)]
    )
    assert first.gamma[0].shape == (4, 5)
    close(first.gamma[0].flatten(), second.gamma[0], 1e-7)
    close(first.log_partition, second.log_partition)


def test_a_real_unknown_can_have_complex_measurements():
    operator = Fourier(8, torch.arange(8) > 2) @ Real(8).H
    model = SparseLinearModel(operator, [Term(Identity(8), Laplace(1))], 0.1)
    posterior = TIGHT(model, operator(randn(8)))
    assert not posterior.mean.is_complex()
    close(
        posterior.variance, dense_precision(model, posterior.gamma, torch.float64).inverse().diag()
    )


def test_the_group_hessian_matches_autograd():
    matrix, u, v = randn(6, 4), randn(4, seed=1), randn(4, seed=2)
    term = Term(Matrix(matrix, out_shape=(3, 2)), Laplace(2.0), groups=0)
    problem = Problem(SparseLinearModel(Identity(4), [term], 0.5), u)
    s = term.operator(u)
    hessian = Hessian(problem, [s], [term.potential._width(0.3 + s.square().sum(0))])

    def criterion(u):
        return 2 * u @ u + 2 * (0.3 + (matrix @ u).reshape(3, 2).square().sum(0)).sqrt().sum()

    close(hessian(v), torch.autograd.functional.hessian(criterion, u) @ v)


def test_a_warm_start_saves_iterations():
    model, y = imaging(8)
    solver = DoubleLoop(variances=Sampling(8), tol=1e-2)
    cold = solver(model, y)
    warm = solver(model, y, init=cold)
    assert len(warm.history) == 1 < len(cold.history)
    assert warm.history[0].variance_steps < cold.history[0].variance_steps
    close(warm.mean, cold.mean, 1e-2)


@pytest.mark.parametrize(
    ("size", "method"), [(1024, "exact (Cholesky)"), (1025, "sampling, 32 draws")]
)
def test_the_default_estimator_depends_on_size_and_is_named(size, method):
    model = SparseLinearModel(Identity(size), [Term(Differences(size), Gaussian(2.0))], 1.0)
    posterior = DoubleLoop()(model, randn(size))
    steps = torch.eye(size, dtype=torch.float64).diff(dim=0)
    covariance = (torch.eye(size) + 4 * steps.T @ steps).inverse()
    assert posterior.method == method
    close(posterior.mean, covariance @ randn(size), 1e-2)
    assert (posterior.variance / covariance.diagonal()).mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("variances", [Exact(), Sampling(), Lanczos(5)])
def test_draws_have_the_posteriors_mean_and_covariance(variances):
    model, y = imaging(4)
    posterior = DoubleLoop(variances=variances, tol=0.1)(model, y)
    draws = torch.view_as_real(posterior.sample(4000) - posterior.mean).flatten(1)
    white = draws @ torch.linalg.cholesky(dense_precision(model, posterior.gamma, y.dtype))
    assert (white.T @ white / 4000 - torch.eye(32)).abs().max() < 5 * (2 / 4000) ** 0.5
    assert torch.equal(posterior.sample(2), posterior.sample(2))
    generator = torch.Generator().manual_seed(1)
    assert not torch.equal(*(posterior.sample(2, generator=generator) for _ in range(2)))


@pytest.mark.parametrize("variances", [Exact(), Sampling(8), Lanczos(8)])
def test_predictions_for_a_few_rows_are_exact_with_any_estimator(variances):
    model, y = imaging(6)
    posterior = DoubleLoop(variances=variances, tol=0.1)(model, y)
    new = Matrix(randn(3, 36, dtype=y.dtype), in_shape=(6, 6))
    rows = real_matrix(new, (6, 6), y.dtype)
    covariance = rows @ dense_precision(model, posterior.gamma, y.dtype).inverse() @ rows.T
    expected = covariance.diagonal().reshape(3, 2).sum(1)
    close(posterior.predict(new).mean, new.values @ posterior.mean.flatten())
    close(posterior.predict(new).variance, expected, 1e-8)
    close(posterior.predict(new, noise_std=0.5).variance, expected + 2 * 0.25, 1e-8)
    close(posterior.predict(Identity((6, 6))).variance, posterior.variance)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations.*raise max_iter"):
        posterior = DoubleLoop(max_iter=2)(*regression())
    assert not posterior.converged
    assert len(posterior.history) == 2


def test_a_stall_ends_the_solve_and_is_reported():
    with pytest.warns(ConvergenceWarning, match="stalled.*more accurate variances"):
        posterior = DoubleLoop(variances=Lanczos(20), tol=1e-6)(*imaging(8))
    assert not posterior.converged
    assert len(posterior.history) < 100


def test_unconverged_draws_are_reported():
    solver = DoubleLoop(variances=Sampling(2, max_iter=1), tol=0.5)
    with pytest.warns(ConvergenceWarning, match="conjugate gradients failed for the variances"):
        assert not solver(*regression()).converged


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variances", [Exact(), Sampling(), Lanczos(5)])
def test_a_singular_precision_is_refused(variances, dtype):
    prior = [Term(Differences((12, 12)), Laplace(1))]
    without_zero_frequency = Fourier((12, 12), torch.arange(12) % 2 == 1)
    too_few_rows = [Term(Matrix(randn(3, 9, seed=1)), Laplace(1))]
    for model, y in [
        (SparseLinearModel(without_zero_frequency, prior, 0.1), randn(12, 12, dtype=dtype)),
        (SparseLinearModel(Matrix(randn(5, 9)), too_few_rows, 0.1), randn(5, dtype=dtype)),
    ]:
        with pytest.raises(ValueError, match=r"A is singular.*Add a term"):
            DoubleLoop(variances=variances)(model, y)


@pytest.mark.parametrize("shape", [(200,), (64, 48)])
def test_a_free_mean_is_found_among_many_smooth_directions(shape):
    slopes = Differences(shape)
    model = SparseLinearModel(slopes, [Term(slopes, Laplace(1))], 0.1)
    with pytest.raises(ValueError, match="A is singular"):
        DoubleLoop()(model, slopes(randn(*shape)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: DoubleLoop()(m, y * torch.nan), "y contains NaN"),
        (lambda m, y: DoubleLoop()(m, y[1:]), r"y has shape \(11,\), but the operator returns"),
        (lambda m, y: DoubleLoop()(m, None), "y must be None if, and only if"),
        (lambda m, y: DoubleLoop(bound="C"), "bound must be"),
        (lambda m, y: DoubleLoop(max_iter=0), "max_iter must be at least 1"),
        (lambda m, y: DoubleLoop()(*regression(Laplace(torch.ones(7)))), "parameter of Laplace"),
        (
            lambda m, y: DoubleLoop()(regression(Laplace(torch.ones(3, 1)))[0], y.expand(2, -1)),
            "batch",
        ),
        (
            lambda m, y: DoubleLoop()(*regression(columns=5), init=DoubleLoop()(m, y)),
            "init has shape",
        ),
        (lambda m, y: DoubleLoop()(regression(Bernoulli(1, 1))[0], y + 0j), "is not even"),
        (lambda m, y: DoubleLoop()(regression(noise_std=1e-30)[0], y.float()), "outside the range"),
        (lambda m, y: SparseLinearModel(m.operator, m.terms, 0.0), "noise_std must be positive"),
        (lambda m, y: SparseLinearModel(Identity(3), m.terms), "disagree on the shape"),
        (lambda m, y: Term(Identity(3), Laplace(1), groups=[0, 1]), "integer labels of shape"),
        (lambda m, y: Term(Identity(3), Laplace(1), offset=[0, 1]), "offset of shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*regression())


def test_wrong_types_are_named():
    with pytest.raises(TypeError, match="wrap a matrix"):
        Term(torch.eye(3), Laplace(1))
    with pytest.raises(TypeError, match=r"must be Exact\(\)"):
        DoubleLoop(variances=Exact)
