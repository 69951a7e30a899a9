import pytest
import torch

from tests.helpers import close, randn
from torchslm import DoubleLoop, SparseLinearModel, Term
from torchslm.design import SequentialDesign
from torchslm.operators import Identity, Matrix
from torchslm.potentials import Gaussian, Laplace
from torchslm.variances import Exact, Lanczos, Sampling

POOL, KNOWN, TRUTH = randn(7, 2, 6), randn(3, 6, seed=1), randn(6, seed=2)
FORMS = {
    "list": ([Matrix(rows) for rows in POOL], 0),
    "first axis": (Matrix(POOL.flatten(0, 1), out_shape=(7, 2)), 0),
    "last axis": (Matrix(POOL.transpose(0, 1).flatten(0, 1), out_shape=(2, 7)), -1),
}


def start(form="list", potential=None, noise=0.3, **options):
    model = SparseLinearModel(Matrix(KNOWN), [Term(Identity(6), potential or Gaussian(0.7))], noise)
    candidates, axis = FORMS[form]
    return SequentialDesign(model, KNOWN @ TRUTH, candidates, axis=axis, **options)


def measure(index):
    return POOL[index] @ TRUTH


@pytest.mark.parametrize("variances", [Exact(), Lanczos(6)])
@pytest.mark.parametrize("noise", [0.3, torch.tensor([0.1, 2.0, 0.5], dtype=torch.float64)])
@pytest.mark.parametrize("form", FORMS)
def test_a_gaussian_model_gives_the_greedy_d_optimal_design(form, noise, variances):
    design = start(
        form, noise=noise, noise_std=0.3, solver=DoubleLoop(variances=variances, tol=1e-9)
    )
    plan = design.run(4, measure)

    prior = 0.7**2 * torch.eye(6, dtype=torch.float64)
    precision, taken = prior + KNOWN.T / noise**2 @ KNOWN, []
    for record in plan.history:
        gains = (precision + POOL.mT @ POOL / 0.09).logdet() - precision.logdet()
        gains[taken] = -torch.inf
        torch.testing.assert_close(record.scores, gains)
        taken.append(int(gains.argmax()))
        precision = precision + POOL[taken[-1]].T @ POOL[taken[-1]] / 0.09
    assert plan.order.tolist() == taken
    assert plan.mask.nonzero()[:, 0].tolist() == sorted(taken)
    close(design.posterior.mean, precision.inverse() @ (precision - prior) @ TRUTH, 1e-7)
    close(design.posterior.variance, precision.inverse().diagonal())


def test_sampled_scores_count_correlations_within_a_candidate():
    twins, apart = Matrix(torch.eye(6)[[0, 0, 0]]), Matrix(0.7 * torch.eye(6)[1:4])
    prior = SparseLinearModel(None, [Term(Identity(6), Gaussian(1.0))], 0.3)
    design = SequentialDesign(
        prior, None, [twins, apart], solver=DoubleLoop(variances=Sampling(200))
    )
    expected = torch.tensor([3 / 0.09, 0.49 / 0.09]).log1p() * torch.tensor([1, 3])
    close(design.scores(), expected, 0.03)


def test_an_instrument_can_drive_it_and_fail():
    expected = start(potential=Laplace(1.0)).run(3, measure).order
    design = start(potential=Laplace(1.0))
    design.observe(design.propose(), measure(design.propose()).numpy())
    with pytest.raises(ZeroDivisionError):
        design.run(2, lambda index: 1 / 0)
    with pytest.raises(ValueError, match="contains NaN"):
        design.run(2, lambda index: measure(index) * torch.nan)
    assert torch.equal(design.run(2, measure).order, expected)


def test_the_items_of_a_batch_add_their_scores():
    model = SparseLinearModel(Matrix(KNOWN), [Term(Identity(6), Laplace(1.0))], 0.3)
    y = 3 * randn(2, 3)
    first, second, both = (SequentialDesign(model, v, FORMS["list"][0]).scores() for v in (*y, y))
    close(both, first + second, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_makes_no_tensor_on_the_default_device(form):
    design = start(form, solver=DoubleLoop(variances=Sampling(8), tol=0.1))
    with torch.device("meta"):
        plan = design.run(2, measure)
    assert plan.mask.sum() == 2


def test_misuse_is_named():
    design = start()
    design.observe(2, measure(2))
    for call, message in [
        (lambda: design.observe(2, measure(2)), "already measured"),
        (lambda: design.observe(7, measure(2)), "no candidate 7"),
        (lambda: design.observe(1, torch.zeros(3)), r"shape \(3,\), but candidate 1 gives \(2,\)"),
        (lambda: design.run(7, measure), "6 are left"),
        (lambda: start(noise=torch.ones(3)), "one noise level"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("variances", "tol"), [(Exact(), 1e-8), (Lanczos(6), 1e-8), (Sampling(4000), 0.1)]
)
@pytest.mark.parametrize("form", FORMS)
def test_the_error_score_is_the_fall_in_the_covariances_trace(form, variances, tol):
    design = start(form, score="error", solver=DoubleLoop(variances=variances))
    precision = 0.7**2 * torch.eye(6, dtype=torch.float64) + KNOWN.T @ KNOWN / 0.09
    after = (precision + POOL.mT @ POOL / 0.09).inverse().diagonal(dim1=1, dim2=2).sum(1)
    close(design.scores(), precision.inverse().trace() - after, tol)
