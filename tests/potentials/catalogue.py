"""Every kind of potential, beside its density t(s) in NumPy."""

import numpy as np
import pytest

from torchslm.potentials import (
    ExponentialPower,
    Gaussian,
    Laplace,
    Mixture,
    Potential,
    Sech2,
    StudentT,
)


class Charbonnier(Potential):
    def g(self, x):
        return -2 * (x + 0.25).sqrt()


class OwnLaplace(Potential):
    def g(self, x):
        return -2 * x.sqrt()


class Cauchy(Potential):
    def g(self, x):
        return -2 * (3 * x).log1p()


LOG_CONCAVE = {
    "laplace": (Laplace(2.0), lambda s: np.exp(-2 * abs(s))),
    "gaussian": (Gaussian(1.5), lambda s: np.exp(-((1.5 * s) ** 2) / 2)),
    "sech2": (Sech2(1.5), lambda s: np.cosh(1.5 * s) ** -2.0),
    "power 1.5": (ExponentialPower(2.0, 1.5), lambda s: np.exp(-(abs(2 * s) ** 1.5))),
    "power 2": (ExponentialPower(1.2, 2), lambda s: np.exp(-((1.2 * s) ** 2))),
    "own smooth": (Charbonnier(), lambda s: np.exp(-2 * np.sqrt(s**2 + 0.25))),
    "own kinked": (OwnLaplace(), lambda s: np.exp(-2 * abs(s))),
}
OTHERS = {
    "student": (StudentT(9.0, 3.0), lambda s: (1 + 3 * s**2) ** -2.0),
    "power 0.7": (ExponentialPower(4.0, 0.7), lambda s: np.exp(-(abs(4 * s) ** 0.7))),
    "mixture": (
        Mixture([Laplace(5.0), Gaussian(0.7)], [0.8, 0.2]),
        lambda s: 0.8 * np.exp(-5 * abs(s)) + 0.2 * np.exp(-((0.7 * s) ** 2) / 2),
    ),
    "own heavy": (Cauchy(), lambda s: (1 + 3 * s**2) ** -2.0),
}
EVEN = LOG_CONCAVE | OTHERS


def each(potentials):
    return pytest.mark.parametrize("potential", [p for p, _ in potentials.values()], ids=potentials)


def with_density(potentials):
    return pytest.mark.parametrize(("potential", "density"), potentials.values(), ids=potentials)
