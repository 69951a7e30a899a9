"""Against problems solved by glm-ie, the toolbox of the paper's authors."""

import numpy as np
import pytest

from torchslm import DoubleLoop, SparseLinearModel, Term
from torchslm.operators import Matrix
from torchslm.potentials import Bernoulli, ExponentialPower, Gaussian, Laplace, Sech2, StudentT
from torchslm.variances import Exact

POTENTIALS = {
    "Laplace": lambda tau, extra, labels: Laplace(tau),
    "Gauss": lambda tau, extra, labels: Gaussian(tau),
    "Sech2": lambda tau, extra, labels: Sech2(tau),
    "Logistic": lambda tau, extra, labels: Bernoulli(tau, labels),
    "T": lambda tau, extra, labels: StudentT(tau, extra),
    "ExpPow": lambda tau, extra, labels: ExponentialPower(tau, extra),
}
PROBLEMS = [
    "a_laplace_identity",
    "b_laplace_stacked",
    "c_group_laplace_tv",
    "d_logistic_gauss",
    "d_logistic_laplace",
    "e_student_t",
    "f_exppow",
    "f_sech2",
]


@pytest.mark.parametrize("bound", ["A", "B"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_glm_ie(data, name, bound):
    file = dict(np.load(data / "glm-ie" / f"{name}.npz"))
    group_of_row = file["G"].argmax(0) if "G" in file else np.arange(len(file["B"]))
    kinds = [file["potential"] == kind for kind in np.unique(file["potential"])]
    terms = []
    for groups in kinds:
        make = POTENTIALS[file["potential"][groups][0]]
        potential = make(*(file[key][groups] for key in ("tau_paper", "potential_param", "label")))
        rows = Matrix(file["B"][groups[group_of_row]])
        terms.append(Term(rows, potential, groups=group_of_row if "G" in file else None))
    operator, y = (Matrix(file["X"]), file["y"]) if file["y"].size else (None, None)
    model = SparseLinearModel(operator, terms, noise_std=file["sigma2"] ** 0.5)

    posterior = DoubleLoop(variances=Exact(), bound=bound, tol=1e-10, max_iter=5000)(model, y)

    gamma = np.empty(len(file["potential"]))
    for groups, values in zip(kinds, posterior.gamma, strict=True):
        gamma[groups] = values.numpy()
    assert posterior.converged
    np.testing.assert_allclose(posterior.mean.numpy(), file["m"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(posterior.variance.numpy(), file["zu"], rtol=1e-6)
    np.testing.assert_allclose(gamma[group_of_row], file["gamma"], rtol=1e-6)
    assert posterior.log_partition.item() == pytest.approx(-file["nlZ"], abs=1e-6)
