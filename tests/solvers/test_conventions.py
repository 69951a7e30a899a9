"""What all solvers promise about batches, units, devices and state."""

import pytest
import torch

from tests.helpers import close, imaging, line_mask, randn, regression
from tests.potentials.catalogue import EVEN, each
from torchslm import ARD, EP, MAP, DoubleLoop, SparseLinearModel, Term
from torchslm.operators import Identity, Matrix
from torchslm.potentials import Bernoulli, Laplace
from torchslm.variances import Exact, Lanczos, Sampling

SOLVERS = {
    "exact": DoubleLoop(variances=Exact(), tol=1e-2),
    "bound B": DoubleLoop(variances=Exact(), bound="B", tol=5e-2),
    "sampling": DoubleLoop(variances=Sampling(8), tol=1e-2),
    "lanczos": DoubleLoop(variances=Lanczos(128), tol=0.1),
    "ep": EP(tol=1e-2),
    "map": MAP(tol=1e-2),
}
EACH_SOLVER = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def outputs(result):
    return [getattr(result, name) for name in ("mean", "variance") if hasattr(result, name)]


@EACH_SOLVER
def test_two_masks_in_a_batch_equal_two_solves(solver):
    masks = torch.stack([line_mask(8, 0), ~line_mask(8, 1) | (torch.arange(8) == 4)])
    model, y = imaging(8, mask=masks[:, None])
    together = solver(model, y)
    for index, mask in enumerate(masks):
        alone = solver(imaging(8, mask=mask)[0], y[index])
        for batched, single in zip(outputs(together), outputs(alone), strict=True):
            close(batched[index], single, 1e-6)


@pytest.mark.parametrize("solver", [*SOLVERS.values(), ARD()], ids=[*SOLVERS, "ard"])
def test_a_zero_item_gives_zeros_and_leaves_the_others_alone(solver):
    model, y = regression()
    result = solver(model, torch.stack([0 * y, y]))
    assert result.converged_items.tolist() == [True, True]
    assert (result.mean[0] == 0).all()
    close(result.mean[1], solver(model, y).mean, 1e-6)


@EACH_SOLVER
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_results_scale_with_the_units_in_single_precision(solver, scale):
    plain = solver(*imaging(8, torch.complex64))
    scaled = solver(*imaging(8, torch.complex64, scale=scale))
    assert scaled.mean.dtype == torch.complex64
    for power, (found, expected) in enumerate(zip(outputs(scaled), outputs(plain), strict=True), 1):
        close(found / scale**power, expected, 1e-2)


@pytest.mark.parametrize("variances", [Exact(), Sampling(256)])
def test_unseen_directions_keep_their_variance_at_very_high_snr(variances):
    posterior = DoubleLoop(variances=variances)(*regression(noise_std=1e-5))
    reference = DoubleLoop(variances=Exact(), tol=1e-6)(*regression(noise_std=1e-5))
    assert (posterior.variance / reference.variance).mean() == pytest.approx(1, abs=0.1)
    close(posterior.mean, reference.mean, 0.03)


@pytest.mark.parametrize(
    "solver",
    [
        *SOLVERS.values(),
        DoubleLoop(variances=Lanczos(12), tol=0.5),
        EP(variances=Sampling(4), tol=0.3),
    ],
)
def test_whole_solves_make_no_tensor_on_the_default_device(solver):
    model, y = imaging(8, torch.complex64)
    with torch.device("meta"):
        result = solver(model, y)
        extra = [result.sample(2)] if hasattr(result, "sample") else []
    assert all(x.device.type == "cpu" for x in extra)
    for found, expected in zip(outputs(result), outputs(solver(model, y)), strict=True):
        assert torch.equal(found, expected)


@pytest.mark.parametrize(
    "solver",
    [DoubleLoop(bound="B", tol=0.1), EP(tol=0.3), MAP(tol=0.1, nonnegative=True), ARD(tol=0.3)],
)
@each(EVEN)
def test_every_potential_passes_the_device_check_in_inference_mode(potential, solver):
    model, y = regression(potential, rows=4, columns=8)
    with torch.device("meta"), torch.inference_mode():
        result = solver(model, y)
    close(result.mean, solver(model, y).mean)


def test_classification_takes_its_precision_from_the_model():
    for dtype in (torch.float32, torch.float64):
        terms = [
            Term(Matrix(randn(5, 3, dtype=dtype)), Bernoulli(1.0, [1, 1, -1, 1, -1])),
            Term(Identity(3), Laplace(1.0)),
        ]
        with torch.device("meta"):
            mean = DoubleLoop()(SparseLinearModel(None, terms), None).mean
        assert (mean.dtype, mean.device.type) == (dtype, "cpu")


@EACH_SOLVER
def test_a_solve_changes_neither_model_nor_data(solver):
    model, y = imaging(8)
    before = [tensor.clone() for tensor in (y, *model.buffers())]
    solver(model, y)
    assert all(map(torch.equal, before, (y, *model.buffers())))


@pytest.mark.cuda
@EACH_SOLVER
def test_cuda_agrees_with_the_cpu(solver):
    model, y = imaging(16)
    expected = solver(model, y)
    for found, wanted in zip(
        outputs(solver(model.cuda(), y.cuda())), outputs(expected), strict=True
    ):
        assert found.is_cuda
        close(found, wanted, 1e-6)
