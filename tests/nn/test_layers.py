import copy
import io
import pickle

import pytest
import torch

from tests.helpers import (
    centred_fft,
    close,
    coil_kspace,
    coil_maps,
    gradcheck,
    line_mask,
    noisy_kspace,
    phantom,
    randn,
    real_matrix,
)
from torchslm import DoubleLoop, mri
from torchslm.nn import DataConsistency, FilterPrior, Reconstruction
from torchslm.variances import Exact

C = torch.complex128
TRUTH = phantom(24, 20, torch.complex64)[0]
KSPACE = torch.stack([noisy_kspace(24, 20), 30 * noisy_kspace(24, 20, seed=1)])[:, None]
MASKS = torch.stack([line_mask(20), line_mask(20, 3)])[:, None, None]
PRIORS = pytest.mark.parametrize(
    "prior", ["wavelet-tv", "dual-tree", FilterPrior()], ids=["wavelet", "tree", "filters"]
)


@PRIORS
def test_untrained_it_beats_zero_filling_with_a_std_of_the_right_size(prior):
    layer = Reconstruction(prior)
    with torch.device("meta"):
        image, std = layer(KSPACE, MASKS)
    assert (image[0] - TRUTH).norm() < 0.95 * (mri.to_image(KSPACE * MASKS)[0, 0] - TRUTH).norm()
    assert 0.4 < (image[0].abs() - TRUTH.abs()).norm() / std[0].norm() < 2.5
    gradients = torch.autograd.grad((image.abs() / std).sum(), list(layer.parameters()))
    assert all(g.isfinite().all() and g.any() for g in gradients)


def test_a_batch_with_a_mask_for_each_item_equals_separate_calls():
    layer = Reconstruction()
    together = layer(KSPACE.where(MASKS, torch.nan), MASKS)
    for index in range(2):
        for found, alone in zip(together, layer(KSPACE[index], MASKS[index]), strict=True):
            close(found[index], alone, 1e-3)


def test_fastmris_layout_with_coils():
    kspace, maps, mask = (
        coil_kspace(3, 24, 20)[None],
        coil_maps(3, 24, 20),
        mri.masks.equispaced(20, 13, center=9),
    )
    layer, pairs = Reconstruction(), torch.view_as_real
    image, std = layer(kspace, mask, maps, center=TRUTH[None] / 2)
    found = layer(
        pairs(kspace),
        mask.float().reshape(1, 1, 1, 20, 1),
        pairs(maps),
        center=pairs(TRUTH)[None, None] / 2,
    )
    close(found[0], pairs(image), 1e-6)
    close(found[1], std, 1e-6)
    assert mri.error(layer(kspace, mask)[0], TRUTH) < 0.12


def test_a_good_centre_and_a_high_weight_each_do_their_work():
    layer, left = Reconstruction(), torch.arange(20) < 10
    image, std = layer(KSPACE[0], MASKS[0])
    assert mri.error(layer(KSPACE[0], MASKS[0], center=TRUTH)[0], TRUTH) < 0.6 * mri.error(
        image, TRUTH
    )
    ratio = layer(KSPACE[0], MASKS[0], weight=(1 + 4 * left).expand(24, 20))[1] / std
    assert ratio[:, left].mean() < 0.7 * ratio[:, ~left].mean()


ARGUMENTS = {
    "kspace": coil_kspace(2, 8, 8, 0.1).to(C),
    "mask": 0.3 + line_mask(8).double() / 2,
    "maps": coil_maps(2, 8, 8).to(C),
    "noise_std": torch.tensor(0.3, dtype=torch.float64),
    "center": randn(8, 8, dtype=C) / 5,
    "weight": 1 + randn(8, 8).abs(),
}


@pytest.mark.parametrize("name", [*ARGUMENTS, "prior.kernels", "log_weights"])
def test_gradcheck_of_the_reconstruction_layer(name):
    solver = DoubleLoop(variances=Exact(), tol=1e-10)
    layer = Reconstruction(FilterPrior(3, 2), solver=solver).double()
    if name in ARGUMENTS:
        layer.requires_grad_(False)
        gradcheck(lambda t: layer(**ARGUMENTS | {name: t}), ARGUMENTS[name])
    else:
        value = layer.get_parameter(name).detach()
        gradcheck(lambda t: torch.func.functional_call(layer, {name: t}, (), ARGUMENTS), value)


def test_data_consistency_solves_its_normal_equations():
    kspace, mask, maps, _, image, _ = ARGUMENTS.values()
    rows = real_matrix(lambda u: centred_fft(maps * u) * mask, (8, 8), C)
    data, start = (torch.view_as_real(x).flatten() for x in (kspace * mask, image))
    layer = DataConsistency(0.25, tol=1e-12).double()
    weight = layer.log_weight.exp().item()
    expected = torch.linalg.solve(
        rows.T @ rows + weight * torch.eye(128).double(), rows.T @ data + weight * start
    )
    close(
        layer(
            torch.view_as_real(image), torch.view_as_real(kspace), mask[None, :, None], maps
        ).flatten(),
        expected,
    )
    assert layer(image[None], kspace, mask, maps).shape == (1, 8, 8)


@pytest.mark.parametrize("name", ["image", "kspace", "mask", "maps", "log_weight"])
def test_gradcheck_of_data_consistency(name):
    layer = DataConsistency(0.3, tol=1e-13).double()
    given = {key: ARGUMENTS[key] for key in ("kspace", "mask", "maps")} | {
        "image": ARGUMENTS["center"]
    }
    if name in given:
        gradcheck(lambda t: layer(**given | {name: t}), given[name])
    else:
        gradcheck(
            lambda t: torch.func.functional_call(layer, {name: t}, (), given),
            layer.log_weight.detach(),
        )


@pytest.mark.parametrize("kind", ["reconstruction", "consistency"])
def test_copies_and_modes_give_the_same_image(kind):
    def build():
        return Reconstruction(FilterPrior(3)) if kind == "reconstruction" else DataConsistency()

    def run(module):
        if kind == "reconstruction":
            return module(KSPACE, MASKS)[0]
        return module(TRUTH.expand(2, -1, -1), KSPACE, MASKS)

    layer = build()
    run(layer).abs().sum().backward()
    torch.optim.Adam(layer.parameters(), 0.05).step()
    expected, restored, file = run(layer), build(), io.BytesIO()
    assert not torch.equal(run(restored), expected)
    torch.save(layer.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (restored, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(run(other), expected)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu", torch.bfloat16)):
        with mode:
            found = run(layer)
        close(found, expected, 1e-5)
        assert found.requires_grad == isinstance(mode, torch.autocast)


def test_a_network_under_autocast_gets_gradients():
    kernel = (randn(1, 1, 3, 3).float() / 3).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        level = torch.conv2d(TRUTH.abs().expand(2, 1, -1, -1), kernel, padding=1)
        image, _ = Reconstruction()(KSPACE, MASKS, weight=level.exp())
    image.abs().sum().backward()
    assert (level.dtype, image.dtype) == (torch.bfloat16, torch.complex64)
    assert kernel.grad.isfinite().all()
    assert kernel.grad.all()


@pytest.mark.cuda
def test_on_cuda():
    def gradient(device):
        layer = Reconstruction().to(device)
        image, std = layer(KSPACE.to(device), MASKS.to(device))
        return torch.autograd.grad((image.abs() / std).mean(), layer.log_weights)[0]

    close(gradient("cuda"), gradient("cpu"), 5e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": MASKS[:, 0]}, "coils share their mask|does not broadcast"),
        ({"mask": torch.ones(7)}, "mask of shape"),
        ({"mask": MASKS & False}, "mask of an item is empty"),
        ({"center": TRUTH}, "center has shape"),
        ({"weight": -torch.ones(24, 20)}, "weight must be positive"),
        ({"noise_std": torch.ones(3)}, "noise_std must be a number"),
        ({"maps": coil_maps(2, 24, 20)}, "maps of shape"),
        ({"kspace": KSPACE * torch.nan}, "NaN"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        Reconstruction()(**{"kspace": KSPACE, "mask": MASKS} | options)


def test_the_scale_and_the_support_of_the_maps():
    kspace, maps, mask = coil_kspace(3, 24, 20), coil_maps(3, 24, 20), line_mask(20)
    layer = Reconstruction()
    for found, expected in zip(
        layer(kspace, mask, 20 * maps), layer(kspace, mask, maps), strict=True
    ):
        close(20 * found, expected, 1e-3)
    image, std = layer(kspace, mask, (maps * (TRUTH != 0)).requires_grad_())
    assert not image[TRUTH == 0].any()
    assert mri.error(image, TRUTH) < 0.1
    assert torch.autograd.grad((image.real + std).sum(), layer.log_weights)[0].isfinite().all()


def test_padding_is_no_measurement_and_a_faint_mask_leaks_nothing():
    layer, held = Reconstruction(), (torch.arange(20) > 4) & (torch.arange(24) > 3)[:, None]
    close(layer(KSPACE * held, MASKS)[0], layer(KSPACE, MASKS & held)[0], 1e-5)
    close(layer(KSPACE, MASKS.float().clamp_min(1e-6))[0], layer(KSPACE, MASKS)[0], 1e-2)


def test_an_empty_item_gives_zeros_and_leaves_the_others():
    layer = Reconstruction()
    image, std = layer(torch.stack([0 * KSPACE[0], KSPACE[1]]), MASKS)
    assert not image[0].any()
    assert not std[0].any()
    close(image[1], layer(KSPACE[1], MASKS[1])[0], 1e-3)
    assert torch.autograd.grad((image.real + std).sum(), layer.log_weights)[0].isfinite().all()
