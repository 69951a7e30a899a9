"""What keeps the posterior of a scan on a trajectory quick."""

import pytest
import torch

from tests.helpers import coil_maps, phantom, randn
from torchslm import mri
from torchslm.operators import NUFFT

pytest.importorskip("finufft")
C = torch.complex64


def test_a_noise_free_spiral_converges_in_few_steps():
    image = phantom(48, 48, C)[0] * (1 + 0.2 * randn(48, 48).float())
    arms = mri.trajectories.spiral(48, 8)[:, ::2]
    result = mri.reconstruct(NUFFT((48, 48), arms)(image), trajectory=arms, shape=(48, 48))
    assert result.converged
    assert sum(step.variance_steps for step in result.posterior.history) < 150


def test_a_trajectorys_posterior_needs_only_the_strongest_coils(monkeypatch):
    spokes, images = mri.trajectories.radial(32, 16), coil_maps(8, 32, 32) * phantom(32, 32, C)[0]
    kspace = NUFFT(images.shape, spokes)(images) + 0.01 * randn(8, 64, 16, dtype=C)
    options = {"trajectory": spokes, "shape": (32, 32), "virtual_coils": 8}
    few = mri.reconstruct(kspace, **options)
    monkeypatch.setattr("torchslm.mri.uncertainty.model.COILS", 8)
    every = mri.reconstruct(kspace, **options)
    assert (len(few.y), few.model.operator.out_shape[0], len(every.y)) == (4, 4, 8)
    assert torch.equal(few.image, every.image)
    assert (few.std / every.std - 1).abs().median() < 0.05
