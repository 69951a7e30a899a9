"""Raw tables, separable labels and open boundaries, where a solver could be confidently wrong."""

import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LassoLars, LogisticRegression

from tests.helpers import close, phantom, randn, regression
from torchslm import ARD, EP, MAP, ConvergenceWarning, DoubleLoop, SparseLinearModel, Term
from torchslm.operators import Convolution, Differences, Identity, Matrix
from torchslm.potentials import Bernoulli, Gaussian, Laplace, Potential
from torchslm.solvers.admm import ADMM
from torchslm.variances import Sampling

PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
CANCER, BENIGN = (torch.tensor(x).double() for x in load_breast_cancer(return_X_y=True))
LASSO = SparseLinearModel(Matrix(CANCER), [Term(Identity(30), Laplace(1.0))], 0.25)


@PRECISIONS
def test_the_lasso_on_raw_breast_cancer_data(dtype):
    best = LassoLars(0.25**2 / 569, fit_intercept=False).fit(CANCER, BENIGN).coef_
    estimate = MAP()(LASSO, BENIGN.to(dtype))
    assert estimate.objective.item() == pytest.approx(302, abs=0.5)
    close(CANCER @ estimate.mean.double(), CANCER.numpy() @ best, 1e-3)
    assert (estimate.mean == 0).tolist() == (best == 0).tolist()


def test_a_polish_that_spoils_the_fit_is_not_called_converged(monkeypatch):
    largest = CANCER.norm(dim=0).argmax()
    monkeypatch.setattr(ADMM, "_polished", lambda self: self.u.index_fill(0, largest, 0))
    with pytest.warns(ConvergenceWarning, match="MAP did not converge"):
        assert not MAP(max_iter=100)(LASSO, BENIGN).converged


@PRECISIONS
@pytest.mark.parametrize("tau", [1.0, 100.0])
def test_ard_on_raw_diabetes_data_with_an_intercept(dtype, tau):
    table, y = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))
    matrix = torch.cat([table, torch.ones(442, 1)], 1)
    model = SparseLinearModel(Matrix(matrix), [Term(Identity(11), Laplace(tau))], 54.0)
    estimate = ARD()(model, y.to(dtype))

    # The evidence is stationary in each γ > 0, and falls where a γ of zero rises.
    gamma = estimate.gamma[0].double()
    weighted = torch.linalg.solve(54**2 * torch.eye(442) + matrix * gamma @ matrix.T, matrix)
    slope = 1 - (y @ weighted).square() / (matrix * weighted).sum(0)
    assert slope[gamma > 0].abs().max() < 0.02
    assert (slope[gamma == 0] > 0).all()
    close(estimate.mean, gamma * (y @ weighted), 1e-3)


@PRECISIONS
def test_logistic_regression_on_separable_data(dtype):
    features = randn(100, 20)
    labels = (features @ randn(20, seed=1)).sign()
    peer = LogisticRegression(C=1e3, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-8)
    best = peer.set_params(max_iter=10**4, random_state=0).fit(features, labels).coef_[0]
    terms = [
        Term(Matrix(features.to(dtype)), Bernoulli(1.0, labels)),
        Term(Identity(20), Laplace(1e-3)),
    ]
    close(MAP()(SparseLinearModel(None, terms), None).mean, best, 2e-3)


BELL = (-torch.arange(-9.0, 10).square() / 18).exp()
GAUSSIAN, MOTION = BELL[:, None] * BELL / BELL.sum() ** 2, torch.eye(9) / 9


@pytest.mark.parametrize(("kernel", "groups"), [(GAUSSIAN, None), (GAUSSIAN, 0), (MOTION, 0)])
def test_total_variation_under_a_valid_blur_at_low_noise(kernel, groups):
    blur, edge = Convolution((64, 64), kernel, boundary="valid"), len(kernel) // 2
    image = phantom(64, 64)[0].abs().float()
    y = blur(image) + 1e-3 * randn(*blur.out_shape).float()
    prior = Term(Differences((64, 64)), Laplace(20.0), groups)
    estimate = MAP(max_iter=1500)(SparseLinearModel(blur, [prior], 1e-3), y)
    seen = (slice(edge, -edge),) * 2
    assert (estimate.mean - image)[seen].norm() < 0.5 * (y - image[seen]).norm()
    assert estimate.objective < (blur(image) - y).square().sum() / 2e-6 + prior(image)


@pytest.mark.parametrize("root", [torch.sqrt, lambda x: x**0.5], ids=["sqrt", "power"])
def test_a_kink_of_ones_own_in_single_precision(root):
    class Own(Potential):
        def g(self, x):
            return -3 * root(x)

    found, expected = (MAP()(m, y.float()).mean for m, y in map(regression, (Own(), Laplace(3.0))))
    close(found, expected, 1e-3)
    assert torch.equal(found == 0, expected == 0)


@pytest.mark.parametrize("solver", [DoubleLoop, EP])
def test_sampled_variances_see_the_directions_in_which_large_columns_cancel(solver):
    terms = [
        Term(Matrix(CANCER), Bernoulli(1.0, 2 * BENIGN - 1)),
        Term(Identity(30), Gaussian(0.1)),
    ]
    model = SparseLinearModel(None, terms)
    exact, sampled = (solver(variances=v, tol=1e-2)(model, None) for v in (None, Sampling()))
    assert (sampled.std / exact.std).log().abs().max() < 0.5
    assert ((sampled.mean - exact.mean) / exact.std).abs().max() < 0.3
