import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from tests.helpers import close, regression
from tests.potentials.catalogue import EVEN, LOG_CONCAVE, each, with_density
from torchslm import MAP, DoubleLoop
from torchslm.potentials import (
    Bernoulli,
    ExponentialPower,
    Gaussian,
    Laplace,
    Mixture,
    Potential,
    Sech2,
    StudentT,
)
from torchslm.potentials.bounds import DeterminantBound

S = torch.linspace(-4, 4, 33, dtype=torch.float64)
ALL = EVEN | {"bernoulli": (Bernoulli(1.5, -1), lambda s: 1 / (1 + np.exp(1.5 * s)))}
BUILT_IN = {name: pair for name, pair in ALL.items() if not name.startswith("own")}


@with_density(ALL)
def test_penalty_is_minus_log_density(potential, density):
    close(potential(S), -np.log(density(S.numpy())))
    even_part = np.log(density(S.numpy()) * density(-S.numpy())) / 2
    close(potential.g(S**2), even_part)


@with_density(EVEN)
def test_complex_arguments_count_by_magnitude(potential, density):
    close(potential(S * (0.6 + 0.8j)), -np.log(density(S.numpy())))


@each(ALL)
def test_widths_match_finite_differences(potential):
    x = torch.logspace(-3, 1.5, 40, dtype=torch.float64)
    step = 1e-5 * x
    width = potential._width(x)
    expected = -step / (potential.g(x + step) - potential.g(x - step))
    close(width.gamma / expected, torch.ones(40), 1e-6)
    growth = (potential._width(x + step).gamma / potential._width(x - step).gamma).log()
    assert (x * (width.slope - growth / (2 * step))).abs().max() < 1e-6


@each(BUILT_IN)
def test_single_precision_holds_at_zero_and_far_out(potential):
    s = torch.tensor([0, 1e-12, 1e-6, 1e-3, 0.1, 0.3, 1, 30, 1e4, 1e12]).requires_grad_()
    for sign in (1, -1):
        penalty = potential(sign * s)
        torch.testing.assert_close(
            penalty, potential(sign * s.double()).float(), rtol=1e-5, atol=1e-6
        )
        assert torch.autograd.grad(penalty.sum(), s)[0].isfinite().all()
    x = s.detach()[1:].square()
    single, double = potential._width(x), potential._width(x.double())
    torch.testing.assert_close(single.gamma, double.gamma.float(), rtol=1e-5, atol=0)
    torch.testing.assert_close(single.slope, double.slope.float(), rtol=1e-3, atol=0)
    assert potential.g(torch.zeros(1)).isfinite().all()


@pytest.mark.parametrize("potential", [Laplace(1), Sech2(1), StudentT(1, 3), Bernoulli(1, -1)])
def test_penalties_do_not_square_large_arguments(potential):
    s = torch.tensor([1e30])
    close(potential(s), potential(s.double()), 1e-6)


@pytest.mark.parametrize("size", [1, 3])
@each({name: pair for name, pair in LOG_CONCAVE.items() if name not in ("gaussian", "power 2")})
def test_bound_b_width_matches_a_nested_search(potential, size):
    def g(x):
        return potential.g(torch.tensor(x, dtype=torch.float64)).item()

    def search(function):
        options = {"xatol": 1e-9}
        return minimize_scalar(lambda t: function(np.exp(t)), bounds=(-30, 8), options=options)

    def h(gamma):
        return -search(lambda x: x / gamma + 2 * g(x)).fun

    for x, z2 in [(0.0, 0.5), (0.01, 40.0), (3.0, 0.2)]:
        best = search(lambda v: x / v + z2 * v - size * np.log(v) + h(v))  # noqa: B023
        x_, z2_, size_ = (torch.tensor([v], dtype=torch.float64) for v in (x, z2, size))
        bound = DeterminantBound(0 * x_, z2_, size_, potential._width(x_ + 1))
        width = potential._inner_width(x_, bound)
        assert width.gamma.item() == pytest.approx(np.exp(best.x), rel=1e-5)
        nudged = potential._inner_width(x_ + 1e-6, bound).gamma
        assert width.slope.item() == pytest.approx((nudged / width.gamma).log().item() / 1e-6, 1e-3)


def test_log_concavity_is_recognised():
    typical = torch.tensor([0.2], dtype=torch.float64)
    found = {name for name, (potential, _) in EVEN.items() if potential._is_log_concave(typical)}
    assert found == set(LOG_CONCAVE)


def test_parameters_are_registered_and_get_gradients():
    potential = StudentT(
        torch.nn.Parameter(torch.tensor(2.0)), torch.nn.Parameter(torch.tensor(3.0))
    )
    potential(torch.tensor([0.0, 1.5])).sum().backward()
    assert set(dict(potential.named_parameters())) == {"tau", "nu"}
    assert potential.tau.grad.item() == pytest.approx(2 * 0.75 / 2.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Laplace(0), "tau of Laplace must be positive"),
        (lambda: Gaussian(torch.tensor([1.0, -1.0])), "tau of Gaussian must be positive"),
        (lambda: Sech2(float("nan")), "tau of Sech2 must be positive"),
        (lambda: StudentT(1, 0), "nu of StudentT must be positive"),
        (lambda: Bernoulli(1, [0, 1]), r"-1 or \+1"),
        (lambda: Bernoulli(1, [True, False]), r"-1 or \+1"),
        (lambda: Bernoulli(1, torch.tensor([255], dtype=torch.uint8)), r"-1 or \+1"),
        (lambda: ExponentialPower(1, 2.5), "not super-Gaussian"),
        (
            lambda: Mixture([Laplace(1), Laplace(2)], [1, -1]),
            "weight of a Mixture must be positive",
        ),
        (lambda: Mixture([Laplace(1)], [1, 1]), "1 components need 1 weights"),
        (lambda: Mixture([Bernoulli(1, 1)]), "even potentials"),
    ],
)
def test_invalid_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("solver", [DoubleLoop(), MAP()])
@pytest.mark.parametrize(
    ("g", "fault"),
    [
        (lambda x: -(x**2), "convex"),
        (lambda x: x.sqrt(), "decreasing"),
        (lambda x: 0 * x, "decreasing"),
    ],
)
def test_a_potential_that_is_not_super_gaussian_is_refused(solver, g, fault):
    potential = type("Odd", (Potential,), {"g": staticmethod(g)})()
    with pytest.raises(ValueError, match=f"Odd is not super-Gaussian: g.x. must be {fault}"):
        solver(*regression(potential))


def test_a_parameter_that_an_optimiser_made_negative_is_refused():
    potential = Laplace(torch.nn.Parameter(torch.tensor(1.0)))
    potential.tau.data -= 2
    with pytest.raises(ValueError, match="tau of Laplace must be positive"):
        DoubleLoop()(*regression(potential))
