"""The layers inside a training pipeline."""

from pathlib import Path

import pytest
import torch

from tests.helpers import close, coil_kspace, noisy_kspace, phantom, randn
from torchslm import DoubleLoop, mri
from torchslm.nn import DataConsistency, FilterPrior, Reconstruction
from torchslm.operators import NUFFT, Fourier
from torchslm.variances import Exact

C = torch.complex64
TRUTH, KSPACE = phantom(32, 32, C)[0], noisy_kspace(32, 32)[None, None]
MASK = mri.masks.variable_density(32, 13, center=8, power=2)
SPOKES = mri.trajectories.radial(32, 14, golden=True)
SCANS = {
    "coils": (coil_kspace(3, 32, 32).roll(4, 1)[None], {"mask": MASK}),
    "spokes": (
        NUFFT((32, 32), SPOKES)(TRUTH)[None, None] + 0.02 * randn(64, 14, dtype=C),
        {"trajectory": SPOKES, "shape": (32, 32)},
    ),
    "volume": (
        mri.to_kspace(phantom(12, 14, C)[0] * torch.hann_window(8)[:, None, None], volume=True)
        + 0.01 * randn(1, 1, 8, 12, 14, dtype=C),
        {"mask": mri.masks.poisson_disc((8, 14), 60, center=5)[:, None], "volume": True},
    ),
}


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("prior", ["auto", "learned", "paper"])
def test_a_calibrated_layer_gives_what_reconstruct_gives(scan, prior):
    kspace, options = SCANS[scan]
    expected, given = (
        mri.reconstruct(kspace, prior=prior, **options),
        kspace.clone().requires_grad_(),
    )
    layer = Reconstruction(prior, calibrated=True)
    image, std = layer(given, **options)
    close(image, expected.image, 1e-3)
    close(std, expected.std, 1e-2)
    gradients = torch.autograd.grad((image.abs() + std).sum(), [given, *layer.parameters()])
    assert all(g.isfinite().all() for g in gradients)
    assert gradients[0].any()


@pytest.mark.parametrize("scan", ["spokes", "volume"])
def test_the_posterior_mean_on_other_geometries(scan):
    kspace, options = SCANS[scan]
    image, std = Reconstruction()(kspace, **options)
    expected = mri.reconstruct(kspace, prior="wavelet-tv", uncertainty=False, **options).image
    assert (image - expected).norm() < 0.25 * expected.norm()
    assert std.shape == image.shape


@pytest.mark.parametrize("prior", ["windows", "learned", "wavelet-tv"])
def test_the_gradient_for_a_trajectory_follows_finite_differences(prior):
    """Not exactly: what is estimated from the trajectory, such as its density, is held constant."""
    truth, spokes = phantom(12, 12)[0], mri.trajectories.radial(12, 6, golden=True).double()
    solver = DoubleLoop(variances=Exact(), tol=1e-6) if prior == "wavelet-tv" else None
    layer = Reconstruction(prior, solver=solver).double().requires_grad_(False)

    def loss(trajectory):
        samples = NUFFT((12, 12), trajectory)(truth)[None]
        image, _ = layer(samples, noise_std=0.05, trajectory=trajectory, shape=(12, 12))
        return (image - truth).abs().square().sum()

    (gradient,) = torch.autograd.grad(loss(spokes.requires_grad_()), spokes)
    step = 1e-5 * gradient / gradient.norm()
    with torch.no_grad():
        change = (loss(spokes + step) - loss(spokes - step)) / 2
    assert change.item() == pytest.approx((gradient * step).sum().item(), rel=0.2)


@pytest.mark.parametrize("prior", ["wavelet-tv", "windows"])
def test_the_gradient_for_unmeasured_lines_says_what_measuring_them_brings(prior):
    layer = Reconstruction(prior)

    def loss(mask):
        return (layer(KSPACE, mask, noise_std=0.02)[0].abs() - TRUTH.abs()).square().sum()

    mask, free = MASK.float().requires_grad_(), (~MASK).nonzero()[:, 0]
    before = loss(mask)
    found = torch.autograd.grad(before, mask)[0][free]
    with torch.no_grad():
        actual = torch.stack([loss(mask.index_fill(0, line, 1)) - before for line in free])
    assert torch.corrcoef(torch.stack([found, actual]))[0, 1] > 0.8
    assert 0.3 < found.sum() / actual.sum() < 3


def test_the_std_follows_the_quality_of_the_centre():
    layer, zero_filled = Reconstruction(), mri.to_image(KSPACE * MASK)[0]
    stds = [layer(KSPACE, MASK, center=x)[1].mean() for x in (TRUTH[None], zero_filled)]
    assert stds[0] < 0.5 * stds[1]


@pytest.mark.parametrize("name", ["center", "weight", "image"])
def test_an_overflow_lets_the_scaler_skip_the_step(name):
    level = torch.nn.Parameter(torch.zeros(1, 32, 32))
    optimiser, scaler = torch.optim.SGD([level], 0.1), torch.amp.GradScaler("cpu")
    output = (level + 1e5).half()
    if name == "image":
        image = DataConsistency()(output, KSPACE, MASK)
    else:
        image, _ = Reconstruction()(KSPACE, MASK, **{name: output})
    scaler.scale(image.abs().float().mean()).backward()
    scaler.step(optimiser)
    scaler.update()
    assert not level.any()
    assert scaler.get_scale() < 65536
    with pytest.raises(ValueError, match="center contains NaN or infinite"):
        Reconstruction()(KSPACE, MASK, center=output.detach())


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level, self.layer = torch.nn.Parameter(torch.zeros(1, 32, 32)), Reconstruction()

    def forward(self, kspace):
        return self.layer(kspace, MASK, weight=self.level.tanh().exp())[1].square().mean()


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_compiled_model_steps_round_the_solve():
    graphs, model = [], Model()

    def backend(graph, _):
        graphs.append(graph)
        return graph

    found, expected = (
        torch.autograd.grad(m(KSPACE), model.level)[0]
        for m in (torch.compile(model, backend=backend), model)
    )
    close(found, expected, 1e-5)
    assert 0 < sum(len(graph.graph.nodes) for graph in graphs) < 30


def test_transforms_that_cannot_work_say_why():
    with pytest.raises(RuntimeError, match=r"cannot run under torch.func.*takes a batch"):
        torch.func.vmap(Model())(KSPACE)
    with pytest.raises(RuntimeError, match=r"cannot run under torch.func"):
        torch.func.grad(lambda x: DataConsistency()(x, KSPACE, MASK).abs().sum())(TRUTH.abs()[None])
    with pytest.raises(RuntimeError, match=r"cannot run under torch.export"):
        torch.export.export(Model(), (KSPACE,))


def test_an_operator_can_be_built_inside_a_transform():
    found = torch.func.grad(lambda m: Fourier((32, 32), m)(TRUTH).abs().square().sum())(
        MASK.float()
    )
    close(found, 2 * MASK * mri.to_kspace(TRUTH).abs().square().sum(0), 1e-5)


def test_the_learned_layer_trains_its_own_copy_of_the_network():
    layer, before = Reconstruction("learned"), mri.reconstruct(KSPACE, MASK).image
    optimiser, losses = torch.optim.Adam(layer.parameters(), 3e-4), []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append((layer(KSPACE, MASK)[0].abs() - TRUTH.abs()).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.9 * losses[0]
    assert torch.equal(mri.reconstruct(KSPACE, MASK).image, before)
    close(mri.reconstruct(KSPACE, MASK, prior=layer).image, layer(KSPACE, MASK)[0], 1e-4)


@pytest.mark.parametrize("prior", ["wavelet-tv", "filters"])
def test_layers_that_the_first_release_stored_give_the_same_result(prior):
    stored = torch.load(Path(__file__).parents[1] / "io/stored/layers-1.pt")[prior]
    layer = Reconstruction(FilterPrior(4, 3) if prior == "filters" else prior)
    layer.load_state_dict(stored["state"])
    image, std = layer(stored["kspace"], stored["mask"], noise_std=0.02)
    close(image, stored["image"], 5e-3)
    close(std, stored["std"], 3e-2)


def test_zeros_are_data_and_an_empty_batch_has_a_gradient():
    found = DataConsistency(1.0)(TRUTH[None], 0 * KSPACE, MASK)
    close(mri.to_kspace(found[0]), mri.to_kspace(TRUTH) / (1 + MASK), 1e-3)
    centre = TRUTH[None].clone().requires_grad_()
    Reconstruction()(0 * KSPACE, MASK, center=centre)[0].real.sum().backward()
    assert not centre.grad.any()
