import numpy as np
import pytest
import torch
from scipy.special import expit

from tests.helpers import close, imaging, randn, regression
from tests.potentials.catalogue import EVEN, LOG_CONCAVE, with_density
from torchslm import EP, MAP, ConvergenceWarning, DoubleLoop, SparseLinearModel, Term, io
from torchslm.callbacks import Callback
from torchslm.design import SequentialDesign
from torchslm.learning import learn
from torchslm.operators import Diagonal, Identity, Matrix
from torchslm.potentials import Bernoulli, Gaussian, Laplace, Potential
from torchslm.variances import Lanczos, Sampling

TIGHT = EP(tol=1e-6)
LINE = np.linspace(-9, 9, 90001)[:, None]
PLANE = np.stack(np.meshgrid(*[np.linspace(-6, 6, 601)] * 2), -1).reshape(-1, 2)


def moments(u, weight):
    """The mean, the variances and log Z of a density on `LINE` or `PLANE`."""
    mean = np.average(u, 0, weight)
    cell = (u[1, 0] - u[0, 0]) ** u.shape[1]
    return mean, np.average((u - mean) ** 2, 0, weight), np.log(weight.sum() * cell)


def assert_moments(found, expected):
    values = (found.mean, found.variance, found.log_partition)
    for value, wanted in zip(values, expected, strict=True):
        close(value, wanted, 1e-5)


def gaussian(residual, std):
    return (np.exp(-((residual / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))).prod(1)


@with_density(EVEN)
def test_one_potential_in_one_dimension_is_exact(potential, density):
    model = SparseLinearModel(Matrix([[0.8]]), [Term(Identity(1), potential, offset=[0.2])], 0.7)
    found = TIGHT(model, np.array([0.6]))
    expected = moments(LINE, gaussian(0.8 * LINE - 0.6, 0.7) * density(LINE[:, 0] - 0.2))
    assert_moments(found, expected)


def test_one_label_under_a_gaussian_prior_is_exact():
    terms = [
        Term(Matrix([[2.0]]), Bernoulli(1.5, [-1]), offset=[1]),
        Term(Identity(1), Gaussian(1)),
    ]
    found = TIGHT(SparseLinearModel(None, terms), None)
    expected = moments(LINE, (expit(-1.5 * (2 * LINE - 1)) * np.exp(-(LINE**2) / 2))[:, 0])
    assert_moments(found, expected)


@pytest.mark.parametrize("form", ["group", "complex"])
@with_density({name: EVEN[name] for name in ("laplace", "gaussian", "own smooth", "student")})
def test_one_group_under_an_isotropic_likelihood_is_exact(potential, density, form):
    matrix, y = np.array([[1.0, -0.6], [0.6, 1.0]]), np.array([0.9, -0.4])
    if form == "complex":
        model = SparseLinearModel(Matrix([[1 + 0.6j]]), [Term(Identity(1), potential)], 0.7)
    else:
        model = SparseLinearModel(Matrix(matrix), [Term(Identity(2), potential, 0)], 0.7)
    found = TIGHT(model, np.array([0.9 - 0.4j]) if form == "complex" else y)
    weight = gaussian(PLANE @ matrix.T - y, 0.7) * density(np.linalg.norm(PLANE, axis=1))
    mean, variance, log_z = moments(PLANE, weight)
    close(torch.view_as_real(found.mean)[0] if form == "complex" else found.mean, mean, 1e-4)
    close(found.variance.sum(), variance.sum(), 1e-4)
    close(found.log_partition, log_z, 1e-4)


def test_zero_rows_are_constants_alone_or_within_a_group():
    rows, offset = Matrix([[1.0], [0.0], [0.0]]), [0.2, 0.5, -0.3]
    model = SparseLinearModel(Identity(1), [Term(rows, Laplace(2.0), [0, 0, 1], offset)], 0.7)
    found = TIGHT(model, np.array([0.6]))
    prior = np.exp(-2 * (np.hypot(LINE[:, 0] - 0.2, 0.5) + 0.3))
    expected = moments(LINE, gaussian(LINE - 0.6, 0.7) * prior)
    assert_moments(found, expected)


@pytest.mark.parametrize("fraction", [1.0, 0.5])
@with_density({name: LOG_CONCAVE[name] for name in ("laplace", "sech2", "power 1.5")})
def test_two_correlated_dimensions_are_near_quadrature_and_the_bound_is_not(
    potential, density, fraction
):
    matrix, y = np.array([[1.0, 0.7], [0.3, 0.9]]), np.array([1.2, -0.4])
    model = SparseLinearModel(Matrix(matrix), [Term(Identity(2), potential)], 0.7)
    found, bound = EP(fraction=fraction)(model, y), DoubleLoop()(model, y)
    mean, variance, log_z = moments(
        PLANE, gaussian(PLANE @ matrix.T - y, 0.7) * density(PLANE).prod(1)
    )
    slack = 0.02 if fraction == 1 else 0.08
    assert (np.abs(found.mean.numpy() - mean) < slack * variance**0.5).all()
    np.testing.assert_allclose(found.variance, variance, rtol=slack)
    assert abs(found.log_partition - log_z) < min(slack, (log_z - bound.log_partition) / 2)
    assert (bound.variance < found.variance).all()


@pytest.mark.parametrize("fraction", [1.0, 0.3])
def test_a_gaussian_model_is_solved_exactly_at_any_fraction(fraction):
    model, y = regression(Gaussian(2.0))
    found, expected = EP(fraction=fraction)(model, y), DoubleLoop(tol=1e-9)(model, y)
    for name in ("mean", "variance", "log_partition"):
        close(getattr(found, name), getattr(expected, name), 1e-8)
    close(found.history[-1].phi, expected.history[-1].phi, 1e-8)


@pytest.mark.parametrize("name", ["laplace", "own kinked", "student"])
def test_single_precision_holds_far_into_the_tails(name):
    y = torch.tensor([0, 3, -40, 1e3, 1e5])
    noise = torch.tensor([1e-3, 1.0, 100.0])[:, None]
    model = SparseLinearModel(Identity(5), [Term(Identity(5), EVEN[name][0])], noise)
    single, double = EP()(model, y), TIGHT(model, y.double())
    assert single.mean.dtype == torch.float32
    assert ((single.mean - double.mean).abs() < 0.02 * double.std + 3e-7 * y.abs()).all()
    assert (single.std / double.std - 1).abs().max() < 0.02
    if name != "student":
        # Far from the kink, the potential only shifts the likelihood by τσ².
        close(double.mean[1, 2:], y[2:] - 2 * y[2:].sign(), 1e-9)
        close(double.std[1, 2:], torch.ones(3), 1e-4)


def test_labels_that_are_certain_or_certainly_wrong_in_single_precision():
    margins = torch.tensor([200.0, -200.0])
    model = SparseLinearModel(Identity(2), [Term(Identity(2), Bernoulli(1.0, [1, 1]))], 2.0)
    found = EP()(model, margins)
    close(found.mean, [200, -196], 1e-4)
    close(found.std, [2, 2], 1e-3)
    close(found.log_partition, -198, 1e-4)


def test_a_potential_whose_code_needs_single_precision():
    class Learned(Potential):
        def g(self, x):
            return -(x.sqrt()[..., None] @ torch.tensor([2.0]))

    model, y = regression()
    close(EP()(regression(Learned())[0], y.float()).std, EP()(model, y).std, 1e-3)


def test_sampling_agrees_with_exact_variances_on_an_image():
    model, y = imaging(12, torch.complex64)
    exact, sampled = EP(tol=1e-2)(model, y), EP(variances=Sampling(64), tol=1e-2)(model, y)
    assert sampled.method == "sampling, 64 draws"
    assert (sampled.variance.mean() / exact.variance.mean()).item() == pytest.approx(1, abs=0.05)
    assert ((sampled.mean - exact.mean).abs() / exact.std).mean() < 0.1


def test_with_sampling_no_item_depends_on_another():
    (model, y), solver = regression(), EP(variances=Sampling(8), tol=3e-2)
    first, second = (solver(model, torch.stack([other, y])) for other in (0 * y, 5 * y))
    assert torch.equal(first.mean[1], second.mean[1])
    close(first.std[1], second.std[1], 1e-3)


def test_lanczos_at_full_rank_is_exact():
    model, y = regression()
    close(EP(variances=Lanczos(20), tol=1e-6)(model, y).std, TIGHT(model, y).std, 1e-4)


def test_every_start_and_damping_leads_to_the_same_posterior():
    model, y = regression()
    expected = TIGHT(model, y)
    for init in (MAP()(model, y), DoubleLoop()(model, y), EP()(model, -y)):
        close(TIGHT(model, y, init=init).mean, expected.mean, 1e-5)
    close(EP(damping=0.6, tol=1e-6)(model, y).std, expected.std, 1e-5)
    close(
        DoubleLoop(tol=1e-6)(model, y, init=expected).std, DoubleLoop(tol=1e-6)(model, y).std, 1e-4
    )


@pytest.mark.parametrize("variances", [None, Sampling(8)])
def test_a_stored_posterior_comes_back_whole_and_is_a_warm_start(variances, tmp_path):
    model, y = regression()
    posterior = EP(variances=variances)(model, y)
    io.save(posterior, tmp_path / "ep.pt")
    loaded = io.load(tmp_path / "ep.pt")
    # The file holds γ, whose inverse can differ from the solver's weight in its last bit.
    close(loaded.log_partition, posterior.log_partition, 1e-7)
    close(loaded.predict(model.operator).std, posterior.predict(model.operator).std)
    close(loaded.std, posterior.std)
    assert len(EP(variances=variances, tol=2e-3)(model, y, init=loaded).history) == 1


def test_callbacks_see_every_iteration():
    class Recorder(Callback):
        def on_iteration(self, iteration, mean, variance):
            seen.append((iteration, mean, variance))

    seen = []
    posterior = EP(callbacks=[Recorder()])(*regression())
    assert [iteration.index for iteration, *_ in seen] == list(range(len(posterior.history)))
    assert seen[0][0].gamma_change > 1e-3 >= seen[-1][0].gamma_change
    assert torch.equal(seen[-1][1], posterior.mean)
    assert torch.equal(seen[-1][2], posterior.variance)


def test_it_drives_a_design_by_its_own_variances():
    model, y = regression()
    pool = randn(9, 20, seed=5)
    design = SequentialDesign(model, y, Matrix(pool), solver=TIGHT)
    plan = design.run(3, lambda index: pool[index, 0])
    assert plan.converged
    variance = TIGHT(*design.problem()).predict(Matrix(pool)).variance
    close(design.scores()[~plan.mask], (variance / 0.01).log1p()[~plan.mask], 1e-4)


def test_it_learns_the_true_tau_where_the_bound_is_biased():
    signs, generator = randn(40, 100).sign(), torch.Generator().manual_seed(0)
    truth = signs * torch.empty(40, 100).exponential_(2.0, generator=generator)
    model = SparseLinearModel(Diagonal(torch.ones(100)), [Term(Identity(100), Laplace(1.0))], 0.7)
    y = truth + 0.7 * randn(40, 100, seed=1)
    found, bound = (
        learn(model, y, noise=False, solver=solver, tol=5e-3).model.terms[0].potential.tau.item()
        for solver in (EP(tol=1e-2), None)
    )
    assert found == pytest.approx(2, rel=0.07)
    assert bound < 1.75


def test_running_out_of_iterations_is_reported():
    with pytest.warns(ConvergenceWarning, match="EP did not converge in 2 iterations.*damping"):
        assert not EP(max_iter=2)(*regression()).converged


@pytest.mark.parametrize("option", [{"fraction": 0}, {"fraction": 1.5}, {"damping": 1}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        EP(**option)
