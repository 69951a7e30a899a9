"""Solves on the spectrum of the unknown, against dense algebra."""

import pytest
import torch

from tests.helpers import close, coil_maps, line_mask, pairs, phantom, randn, real_matrix
from torchslm import SparseLinearModel, Term
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.operators import Coils, Convolution, Differences, Fourier
from torchslm.operators.filtered_parts import FilteredParts
from torchslm.operators.frames import Frames
from torchslm.potentials import Gaussian
from torchslm.testing import check_operator

C, SHAPE = torch.complex128, (10, 12)
PHASE = phantom(*SHAPE)[1]
PARTS = FilteredParts(randn(*SHAPE).exp(), PHASE, randn(2, *SHAPE, seed=1).exp(), 2)


def sense(coils):
    maps = coil_maps(coils, *SHAPE).to(C) if coils > 1 else torch.ones(1, *SHAPE, dtype=C)
    return Fourier(maps.shape, line_mask(12), axes=(1, 2)) @ Coils(maps * PHASE)


MODELS = {
    "one coil": (sense(1), Term(PARTS, Gaussian(1.0), 0)),
    "coils": (sense(3), Term(PARTS, Gaussian(1.0), 0)),
    "no groups": (sense(3), Term(PARTS, Gaussian(1.0))),
    "frames": (Frames(sense(2), 2), Term(Frames(PARTS, 2), Gaussian(1.0), 1)),
    "a user's filter": (sense(1), Term(Convolution(SHAPE, randn(3, 3, dtype=C)), Gaussian(1.0))),
    "a blur": (Convolution(SHAPE, randn(3, 3)), Term(Differences(SHAPE), Gaussian(1.0))),
}


def precision_of(name):
    encoding, term = MODELS[name]
    problem = Problem(SparseLinearModel(encoding, [term], 0.1), randn(*encoding.out_shape, dtype=C))
    return Precision(problem, [randn(*term._grouping.shape, seed=2).exp()])


@torch.no_grad()
@pytest.mark.parametrize("name", MODELS)
def test_it_solves_the_dense_system(name):
    (encoding, term), precision = MODELS[name], precision_of(name)
    shape = encoding.in_shape
    data, rows = (real_matrix(x, shape, C) for x in (encoding, term.operator))
    weights = precision.row_weights[0].expand(term.operator.out_shape).flatten()
    weights = weights.repeat_interleave(len(rows) // len(weights))
    matrix, rhs = 100 * data.T @ data + rows.T @ (weights[:, None] * rows), randn(*shape, dtype=C)
    assert precision._suits_spectra()
    found = precision.solve(rhs, rtol=1e-10, max_iter=2000)
    assert found.converged
    close(pairs(found.value), torch.linalg.solve(matrix, pairs(rhs)), 1e-6)


@torch.no_grad()
def test_a_circulant_block_takes_no_product(monkeypatch):
    precision = precision_of("a blur")
    precision.solve(randn(*SHAPE, dtype=C), max_iter=1)
    monkeypatch.setattr(Convolution, "_filter", None)
    assert precision.solve(randn(*SHAPE, dtype=C), rtol=1e-6, max_iter=500).converged


@torch.no_grad()
def test_the_preconditioner_follows_the_weights_of_a_users_filter():
    shape, places = (32, 32), torch.arange(32.0) * torch.pi / 16
    sharpen = Convolution(shape, torch.tensor([[0, -1, 0], [-1, 4.3, -1], [0, -1, 0]]))
    model = SparseLinearModel(Fourier(shape, line_mask(32)), [Term(sharpen, Gaussian(1.0))], 0.01)
    weight = 10 ** (places.sin()[:, None] * places.cos()).double()
    precision, x = (
        Precision(Problem(model, randn(*shape, dtype=C)), [weight]),
        randn(*shape, dtype=C),
    )
    following, even = (
        precision.solve(precision(x), max_iter=10, inverse=inverse).value
        for inverse in (None, precision.preconditioner)
    )
    assert (following - x).norm() < 0.1 * (even - x).norm()


def test_the_spectrum_of_coils_under_a_mask_is_their_power_on_each_wave():
    waves = torch.fft.ifft2(torch.eye(120).double().reshape(*SHAPE, *SHAPE), norm="ortho")
    power = sense(3)(PHASE.conj() * waves).abs().square().sum((-3, -2, -1))
    close(sense(3)._spectrum(PHASE.conj()), power)


def test_filtered_parts_is_an_operator_that_whitens_and_splits():
    check_operator(PARTS)
    u = randn(*SHAPE, dtype=C)
    w = PHASE.conj() * torch.fft.ifft2(PARTS.response * torch.fft.fft2(PHASE * u))
    close(PARTS(u), torch.stack([PARTS.scales[0] * w.real, PARTS.scales[1] * w.imag, 0 * w.real]))
