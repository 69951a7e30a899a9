"""What users ask of a posterior."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.helpers import close, dense_precision, imaging, pairs, randn, regression
from torchslm import DoubleLoop
from torchslm.variances import Exact, Sampling


@pytest.fixture(scope="module", params=[Exact(), Sampling(4)], ids=["exact", "sampling"])
def solved(request):
    model, y = imaging(6)
    posterior = DoubleLoop(variances=request.param, tol=0.1)(model, y)
    return posterior, dense_precision(model, posterior.gamma, y.dtype).inverse()


def test_functionals_and_regions_count_correlations(solved):
    posterior, covariance = solved
    weights, mask = randn(6, 6, dtype=torch.complex128), randn(6, 6) > 0
    for found, row in [
        (posterior.functional(weights), pairs(weights)),
        (posterior.region(mask.numpy()), pairs(mask.cdouble() / mask.sum())),
    ]:
        close(found.mean, row @ pairs(posterior.mean))
        close(found.variance, row @ covariance @ row, 1e-8)


def test_leading_directions_are_the_top_eigenvectors(solved):
    posterior, covariance = solved
    with torch.device("meta"):
        variances, directions = posterior.directions(3)
    values, vectors = torch.linalg.eigh(covariance)
    close(variances, values[-3:].flip(0), 1e-6)
    assert directions.shape == (3, 6, 6)
    close(
        (torch.stack([pairs(v) for v in directions]) @ vectors[:, -3:].flip(1)).abs(),
        np.eye(3),
        1e-4,
    )


def test_intervals_are_gaussian_quantiles():
    posterior = DoubleLoop()(*regression())
    expected = norm.interval(0.8, posterior.mean.numpy(), posterior.variance.sqrt().numpy())
    close(torch.stack(posterior.interval(0.8)), np.stack(expected))


def test_bad_questions_are_named(solved):
    posterior, _ = solved
    for call, message in [
        (posterior.interval, "complex value has no interval"),
        (lambda: posterior.region(torch.ones(6, 6) > 0).interval(90), "between 0 and 1"),
        (lambda: posterior.region(torch.ones(6, 6) < 0), "at least one element"),
        (lambda: posterior.functional(torch.ones(36)), r"unknown's shape \(6, 6\)"),
        (lambda: posterior.directions(72), "below the 72"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
