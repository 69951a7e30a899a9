"""Convolution, downsampling, tomography, Kronecker products and wrapped functions."""

from functools import partial

import numpy as np
import pytest
import scipy.signal
import torch
from scipy.spatial import ConvexHull

from tests.helpers import close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import (
    Convolution,
    Differences,
    Downsample,
    FunctionOperator,
    Identity,
    Imag,
    Kronecker,
    Matrix,
    Radon,
)

REAL, COMPLEX = randn(3, 2).numpy(), randn(2, 5, dtype=torch.complex128).numpy()
ANGLES = [0.0, 0.3, np.pi / 4, np.pi / 2, 2.5]


def convolution(shape, kernel, boundary):
    def reference(x):
        if boundary == "circular":
            middle = tuple(slice(n, 2 * n) for n in shape)
            return scipy.signal.convolve(np.tile(x, (3, 3)), kernel, "same", "direct")[middle]
        mode = "same" if boundary == "zero" else "valid"
        return scipy.signal.convolve(x, np.atleast_2d(kernel), mode, "direct")

    return Case(lambda: Convolution(shape, kernel, boundary=boundary), reference)


def strip_area(row, column, angle, low):
    """The area of a unit square inside low ≤ t ≤ low + 1, by clipping its polygon."""
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) + np.array([row, column]) - 0.5
    t = corners @ [np.sin(angle), np.cos(angle)]
    points = list(corners[(t >= low) & (t <= low + 1)])
    for i in range(4):
        for level in (low, low + 1):
            if (t[i] - level) * (t[i - 1] - level) < 0:
                share = (level - t[i]) / (t[i - 1] - t[i])
                points.append(corners[i] + share * (corners[i - 1] - corners[i]))
    flat = len(points) < 3 or np.linalg.matrix_rank(np.array(points) - points[0], 1e-9) < 2
    return 0 if flat else ConvexHull(points).volume


PROJECTIONS = np.array(
    [
        [
            [[strip_area(r - 1, c - 1.5, a, d - 2) for c in range(4)] for r in range(3)]
            for d in range(4)
        ]
        for a in ANGLES
    ]
)

case = cases(
    circular=convolution((5, 6), REAL, "circular"),
    circular_complex=convolution((4, 5), COMPLEX, "circular"),
    zero=convolution((5, 6), REAL, "zero"),
    zero_large_kernel=convolution((3, 3), COMPLEX, "zero"),
    valid=convolution((4, 7), COMPLEX, "valid"),
    valid_last_axis=convolution((2, 5), REAL[:, 0], "valid"),
    decimation=Case(lambda: Downsample((5, 7), (2, 3)), lambda x: x[::2, ::3]),
    block_means=Case(
        lambda: Downsample((4, 5), 2, average=True),
        lambda x: np.array([[x[i : i + 2, j : j + 2].mean() for j in (0, 2, 4)] for i in (0, 2)]),
    ),
    radon=Case(lambda: Radon((3, 4), ANGLES, detectors=4), lambda x: np.tensordot(PROJECTIONS, x)),
    some_angles=Case(
        lambda: Radon((3, 4), ANGLES, detectors=4)._masked(torch.arange(5)[:, None] % 2 == 1),
        lambda x: np.tensordot(PROJECTIONS, x) * (np.arange(5)[:, None] % 2),
    ),
    kronecker=Case(
        lambda: Kronecker(Matrix(REAL), Matrix(COMPLEX)),
        lambda x: (np.kron(REAL, COMPLEX) @ x.ravel()).reshape(3, 2),
    ),
    kronecker_of_parts=Case(
        lambda: Kronecker(Imag((2, 3)), 1j * Differences(3, circular=True)),
        lambda x: (np.roll(x, -1, -1) - x).real[:, :, None],
    ),
    functions=Case(
        lambda: FunctionOperator(
            partial(torch.roll, shifts=1),
            partial(torch.roll, shifts=-1),
            (2, 3),
            (2, 3),
            batched=False,
        ),
        lambda x: np.roll(x, 1),
    ),
)


class TestContract(Contract):
    pass


def test_radon_projects_a_gaussian_to_a_gaussian():
    rows, columns = torch.arange(40.0)[:, None] - 19.5, torch.arange(50.0) - 24.5
    image = (-((rows - 3) ** 2 + (columns + 5) ** 2) / (2 * 16)).exp()
    operator, angles = Radon((40, 50), ANGLES), torch.tensor(ANGLES)[:, None]
    t = torch.arange(65) - 32 - (3 * angles.sin() - 5 * angles.cos())
    close(operator(image), (32 * torch.pi) ** 0.5 * (-t.square() / (2 * 16)).exp(), 0.01)


def test_the_gradient_reaches_a_kernel():
    x = randn(4, 5)
    assert torch.autograd.gradcheck(
        lambda kernel: Convolution((4, 5), kernel).normal(x), randn(2, 3).requires_grad_()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Convolution(3, torch.ones(4)), "does not fit"),
        (lambda: Convolution(3, torch.ones(2, 2)), "does not fit"),
        (lambda: Convolution(3, [1.0], boundary="mirror"), "boundary must be"),
        (lambda: Downsample((4, 4), 0), "factor must be at least 1"),
        (lambda: Downsample((4, 4), [2]), "needs 2 factors"),
        (lambda: Radon((4, 4), []), "one or more angles"),
        (
            lambda: FunctionOperator(torch.flatten, Identity(3), 3, 3)(torch.ones(2, 3)),
            "batched=False",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
