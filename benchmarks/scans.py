"""The scans and masks that the benchmarks use."""

import os
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchslm import DoubleLoop, mri
from torchslm.io import read_array
from torchslm.learning import learn
from torchslm.mri.training.simulation import simulate_kspace
from torchslm.variances import Sampling


def read(name: str, key: str | None = None) -> Tensor:
    if not os.environ.get("TORCHSLM_DATA"):
        raise SystemExit("set TORCHSLM_DATA to the folder of reference data")
    return read_array(Path(os.environ["TORCHSLM_DATA"]) / "mri" / name, key=key)


def sagittal() -> Tensor:
    return read("brain_sagittal.mat").cfloat()


def benchmark_mask() -> Tensor:
    return read("mask_64_of_256.npy")


def single_coil_scans() -> dict[str, Tensor]:
    """Fully sampled k-space by name."""
    coils = read("brain_4coil_images.mat").cfloat()
    # The first principal component of the coils is what one larger coil would have seen.
    virtual = coils @ torch.linalg.svd(coils.flatten(0, 1), full_matrices=False).Vh[0].conj()
    scans = {
        "sagittal head": sagittal(),
        "4-coil brain": mri.to_kspace(virtual),
        "32-coil brain": mri.to_kspace(read("brain_32coil_maps.mat", "xGT")),
    }
    for index, magnitude in enumerate(magnitudes()):
        # Noise from 0.5% to 4% of the brightness, so that no default suits just one level.
        noise = 0.005 * 2 ** (index % 4)
        scans[f"slice {index}"] = simulate_kspace(magnitude, noise=noise, seed=index)
    return scans


def mask_for(width: int, acceleration: int, seed: int) -> Tensor:
    """Half of the lines in the centre, and half at random with variable density."""
    lines = round(width / acceleration)
    return mri.masks.variable_density(width, lines, center=lines // 2, power=4, seed=seed)


def wavelet_tv_model(kspace: Tensor, mask: Tensor) -> mri.Reconstruction:
    """The image of that prior, with its own model and posterior at the learned weight."""
    result = mri.reconstruct(kspace, mask, prior="wavelet-tv", uncertainty=False)
    solver = DoubleLoop(variances=Sampling(8, tol=0.03, probes=0), tol=0.1)
    learned = learn(result.model, result.y, noise=False, solver=solver, tol=0.1)
    return replace(result, model=learned.model, posterior=learned.posterior)


def truth(kspace: Tensor) -> Tensor:
    """The root sum of squares of one slice's coils."""
    return mri.to_image(kspace).reshape(-1, *kspace.shape[-2:]).norm(dim=0)


def magnitudes() -> Tensor:
    return read("head_magnitude_slices.npy").float()


def four_coils() -> Tensor:
    return mri.to_kspace(read("brain_4coil_images.mat").cfloat().permute(2, 0, 1))


def eight_coils() -> Tensor:
    """The 4-coil brain as one image, under simulated coils and noise."""
    image = mri.to_image(single_coil_scans()["4-coil brain"])
    noise = 0.01 * float(image.abs().quantile(0.99))
    return with_noise(mri.to_kspace(ring_of_coils(8, (256, 256)) * image), noise)


def ring_of_coils(coils: int, shape: tuple[int, ...]) -> Tensor:
    """Simulated maps of unit norm, from wires round the last two axes."""
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape[-2:]), indexing="ij")
    wires = torch.polar(torch.tensor(1.6), torch.arange(coils) * 2 * torch.pi / coils)
    maps = 1 / (torch.complex(x, y) - wires[:, None, None])
    maps = maps / maps.norm(dim=0)
    return maps.reshape(coils, *(1,) * (len(shape) - 2), *shape[-2:]).expand(coils, *shape)


def with_noise(kspace: Tensor, std: float, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return kspace + std * 2**0.5 * torch.randn(
        kspace.shape, dtype=kspace.dtype, generator=generator
    )
