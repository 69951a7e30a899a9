"""Against the real deepinv and MRpro."""

import pickle

import deepinv
import mrpro
import pytest
import torch

from tests.helpers import close, coil_kspace, coil_maps, line_mask, noisy_kspace, phantom, randn
from torchslm import MAP, DoubleLoop, SparseLinearModel, Term, mri
from torchslm.adapters import deepinv as to_deepinv
from torchslm.adapters import mrpro as to_mrpro
from torchslm.adapters.fastmri import MaskFunction
from torchslm.nn import Reconstruction
from torchslm.operators import Coils, Convolution, Differences, Fourier
from torchslm.potentials import Laplace
from torchslm.variances import Exact

SHAPE, MAPS = (15, 12), coil_maps(3, 15, 12)
MASKS = torch.stack([line_mask(12) | line_mask(12, seed) for seed in (1, 2)])
BOTH = torch.cat([to_deepinv.to_mask(mask, SHAPE) for mask in MASKS])


def posterior(operator, y):
    prior = Term(Differences(operator.in_shape, axes=(-2, -1)), Laplace(10.0))
    return DoubleLoop(variances=Exact(), tol=1e-2)(SparseLinearModel(operator, [prior], 0.02), y)


@pytest.mark.parametrize("items", [1, 2])
@pytest.mark.parametrize("coils", [False, True])
def test_deepinvs_mri_physics_gives_our_posterior(coils, items):
    if coils:
        physics = deepinv.physics.MultiCoilMRI(BOTH[:items], MAPS[None], img_size=SHAPE)
        ours = Fourier((3, *SHAPE), MASKS[:items, None, None], axes=(1, 2)) @ Coils(MAPS)
    else:
        physics, ours = deepinv.physics.MRI(BOTH[:items]), Fourier(SHAPE, MASKS[:items, None])
    theirs = to_deepinv.Operator(physics, SHAPE)
    truth = phantom(*SHAPE, torch.complex64)[0].expand(items, -1, -1)
    y = theirs.from_deepinv(physics(theirs.to_deepinv(truth)))
    close(y, ours(truth), 1e-5)
    found, expected = posterior(theirs, y), posterior(ours, y)
    close(found.mean, expected.mean, 1e-2)
    close(found.variance, expected.variance, 3e-2)


def test_deepinvs_real_physics_with_a_gradient():
    kernel = randn(3, 3).abs().float().requires_grad_()
    physics = deepinv.physics.Blur(kernel[None, None], padding="circular")
    operators = [
        to_deepinv.Operator(physics, (1, *SHAPE), is_complex=False),
        Convolution((1, *SHAPE), kernel),
    ]
    y = operators[1](phantom(*SHAPE)[0].abs().float()[None]).detach()
    results = []
    for operator in operators:
        prior = Term(Differences((1, *SHAPE), axes=(1, 2)), Laplace(1.0))
        mean = MAP(tol=1e-3)(SparseLinearModel(operator, [prior], 1.0), y).mean
        results.append((mean, *torch.autograd.grad(mean.square().sum(), kernel)))
    for found, expected in zip(*results, strict=True):
        close(found, expected, 2e-2)


@pytest.mark.parametrize("coils", [False, True])
def test_our_layer_is_a_deepinv_reconstructor(coils):
    noise = deepinv.physics.GaussianNoise(0.02)
    if coils:
        physics = deepinv.physics.MultiCoilMRI(BOTH, MAPS[None], img_size=SHAPE, noise_model=noise)
    else:
        physics = deepinv.physics.MRI(BOTH, noise_model=noise)
    kspace = (coil_kspace(3, *SHAPE) if coils else noisy_kspace(*SHAPE)[None]) * MASKS[
        :, None, None
    ]
    y = torch.view_as_real(kspace if coils else kspace[:, 0]).movedim(-1, 1)
    model = pickle.loads(pickle.dumps(to_deepinv.Reconstructor()))
    image, std = Reconstruction()(kspace, MASKS[:, None, None], MAPS if coils else None, 0.02)
    assert isinstance(model, deepinv.models.Reconstructor)
    close(model(y, physics), torch.view_as_real(image).movedim(-1, 1), 1e-3)
    close(model.with_std(y, physics)[1], std[:, None], 1e-3)
    deepinv.loss.MCLoss()(y=y, x_net=model(y, physics), physics=physics).mean().backward()
    assert model.layer.log_weights.grad.all()
    with pytest.raises(TypeError, match="got Denoising"):
        model(y, deepinv.physics.Denoising())


def test_mrpros_sense_gives_our_posterior():
    fourier = mrpro.operators.FastFourierOp(dim=(-2, -1))
    sense = (
        mrpro.operators.EinsumOp(MASKS[0].cfloat(), "i, ... i -> ... i")
        @ fourier
        @ mrpro.operators.SensitivityOp(MAPS[None, :, None])
    )
    theirs = to_mrpro.Operator(sense, (1, 1, 1, *SHAPE))
    y = coil_kspace(3, *SHAPE) * MASKS[0]
    found = posterior(theirs, y[None, :, None])
    expected = posterior(Fourier((3, *SHAPE), MASKS[0], axes=(1, 2)) @ Coils(MAPS), y)
    close(found.mean[0, 0, 0], expected.mean, 1e-2)
    close(found.variance[0, 0, 0], expected.variance, 3e-2)


def test_a_designed_mask_as_a_fastmri_mask_function():
    plan = mri.design(noisy_kspace(*SHAPE), 7, center=6)
    data = torch.view_as_real(coil_kspace(3, *SHAPE))
    mask, center = pickle.loads(pickle.dumps(MaskFunction(plan.mask)))(
        (1, *data.shape[1:]), None, (1, 2)
    )
    assert torch.equal(torch.view_as_complex(data * mask), coil_kspace(3, *SHAPE) * plan.mask)
    assert center in (6, 7)
    with pytest.raises(ValueError, match="has 12 columns"):
        MaskFunction(plan.mask)((1, 12, 15, 2))
