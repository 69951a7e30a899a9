"""Sparse-view CT of a layered object, with each angle chosen from the views before it.

Total variation has no preferred direction, so a design under it only halves the gaps between its
angles. Here the design's prior is a sum of layered textures, one for each direction, and the views
so far say how strong each is. Once a view shows a trace of layers, the design closes in on them.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import mean

import torch
from torch import Tensor
from torch.fft import fftfreq, ifftshift, irfft2, rfft2, rfftfreq

from examples.common import error, parse, show
from torchslm import MAP, DoubleLoop, SparseLinearModel, Term
from torchslm.design import SequentialDesign
from torchslm.operators import Convolution, Differences, Radon
from torchslm.potentials import Gaussian, Laplace
from torchslm.variances import Exact, Sampling

NOISE, POOL, VIEWS, FIRST_VIEWS, DIRECTIONS = 0.1, 60, 8, 4, 20
ANGLES = torch.arange(POOL) * torch.pi / POOL
# How far a texture's values stay alike along and across its layers. The image is 2 wide.
LENGTH, THICKNESS = 0.5, 0.1
Problem = tuple[SparseLinearModel, Tensor]


def layers(size: int, turn: float) -> Tensor:
    """Thin slabs in two directions, which only a few angles see edge on."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    image = 0.2 * (x.hypot(y) < 0.9)
    for angle, offsets in ((turn, (-0.55, -0.3, -0.1)), (turn + 1.55, (0.25, 0.5))):
        cos, sin = math.cos(angle), math.sin(angle)
        across, along = x * cos + y * sin, y * cos - x * sin
        for offset in offsets:
            image = image + 0.4 * ((across - offset).abs() < 0.05) * (along.abs() < 0.6)
    return image


def textures(size: int) -> Tensor:
    """Power spectra, laid out as by `rfft2`: one with no direction, then one for each."""
    ky, kx = math.pi * size * fftfreq(size)[:, None], math.pi * size * rfftfreq(size)
    angles = torch.arange(DIRECTIONS)[:, None, None] * math.pi / DIRECTIONS
    across, along = kx * angles.cos() + ky * angles.sin(), ky * angles.cos() - kx * angles.sin()
    layered = torch.exp(-((LENGTH * along) ** 2) / 2) / (1 + (THICKNESS * across) ** 2)
    spectra = torch.cat([(1 + kx**2 + ky**2)[None] ** -1.5, layered])
    return spectra / spectra.mean((1, 2), keepdim=True)


def fitted_prior(views: Radon, y: Tensor) -> SparseLinearModel:
    """The Gaussian prior whose mixture of textures gives these views the highest evidence."""
    shape = views.in_shape
    spectra, y = textures(shape[0]).to(y.device), y.flatten().double()
    identity = torch.eye(len(y), device=y.device)
    rays = rfft2(views.adjoint(identity.unflatten(1, views.out_shape)))
    # The covariance of the data under each texture alone.
    parts = torch.stack([views(irfft2(p * rays, shape)).flatten(1) for p in spectra]).double()
    weights = torch.full_like(y[: len(parts)], 0.02 / DIRECTIONS)
    weights[0] = 0.02
    for _ in range(10):
        # Each of these steps raises the evidence. Textures that explain nothing fade away.
        inverse = torch.linalg.inv(torch.tensordot(weights, parts, 1) + NOISE**2 * identity)
        pull = inverse @ y
        weights = weights * ((parts @ pull) @ pull / (parts * inverse).sum((1, 2))).sqrt()
    power = torch.tensordot(weights.float(), spectra, 1)
    whitening = Convolution(shape, ifftshift(irfft2(power.rsqrt(), shape)))
    return SparseLinearModel(None, [Term(whitening, Gaussian(1.0))], NOISE).to(y.device)


def designed(scanner: Radon, measure: Callable[[int], Tensor]) -> list[int]:
    """Which of the scanner's angles to take. All that it knows of the object is from `measure`."""
    data = {index: measure(index) for index in equispaced(FIRST_VIEWS)}
    solver = DoubleLoop(variances=Exact(), tol=0.1)
    while len(data) < VIEWS:
        y = torch.stack(list(data.values()))
        prior = fitted_prior(Radon(scanner.in_shape, ANGLES[list(data)]).to(y.device), y)
        design = SequentialDesign(prior, None, scanner, score="error", solver=solver)
        for index, view in data.items():
            design.observe(index, view)
        choice = design.propose()
        data[choice] = measure(choice)
    return list(data)


def equispaced(count: int) -> list[int]:
    return [round(POOL * view / count) for view in range(count)]


def scan(size: int, seed: int, device: str) -> tuple[Tensor, dict[str, Problem]]:
    """The object at a random turn, and for each choice of angles its total-variation problem."""
    generator = torch.Generator().manual_seed(seed)
    truth = layers(size, math.pi * float(torch.rand((), generator=generator))).to(device)
    scanner = Radon(truth.shape, ANGLES).to(device)
    noise = NOISE * torch.randn(scanner.out_shape, generator=generator)
    sinogram = scanner(truth) + noise.to(device)
    choices = {
        "random": torch.randperm(POOL, generator=generator)[:VIEWS].tolist(),
        "equispaced": equispaced(VIEWS),
        "designed": designed(scanner, lambda index: sinogram[index]),
    }
    edges = [Term(Differences(truth.shape), Laplace(30.0), groups=0)]
    return truth, {
        name: (
            SparseLinearModel(Radon(truth.shape, ANGLES[taken]), edges, NOISE).to(device),
            sinogram[taken],
        )
        for name, taken in choices.items()
    }


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    # The constants above were chosen on other seeds than these.
    size, seeds = (24, range(100, 104)) if arguments.small else (40, range(100, 112))
    mode, errors = MAP(tol=1e-2, nonnegative=True), defaultdict(list)
    for seed in seeds:
        truth, problems = scan(size, seed, arguments.device)
        images = {name: mode(*problem).mean for name, problem in problems.items()}
        for name, image in images.items():
            errors[name].append(error(image, truth))
        print(f"seed {seed}:", ", ".join(f"{name} {e[-1]:.3f}" for name, e in errors.items()))
        if seed == seeds[0]:
            std = DoubleLoop(variances=Sampling(64), tol=0.1)(*problems["designed"]).std
            show(arguments.out / "tomography.png", truth, images, std)
    for name, values in errors.items():
        print(f"{name}: mean {mean(values):.3f}, worst {max(values):.3f}")
    return {name: mean(values) for name, values in errors.items()}


if __name__ == "__main__":
    main()
