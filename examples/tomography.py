"""Sparse-view CT of a layered object, with angles chosen by their information gain."""

from collections.abc import Sequence

import torch
from torch import Tensor

from examples.common import noisy, parse, show
from torchslm import MAP, DoubleLoop, SparseLinearModel, Term
from torchslm.design import SequentialDesign
from torchslm.monitor import ProgressBar
from torchslm.operators import Differences, Radon
from torchslm.potentials import Laplace
from torchslm.variances import Sampling


def layers(size: int) -> Tensor:
    """Thin slabs in two directions, which only a few angles see edge on."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    image = 0.2 * (x.hypot(y) < 0.9)
    for angle, offsets in ((0.45, (-0.55, -0.3, -0.1)), (2.0, (0.25, 0.5))):
        turn = torch.tensor(angle)
        across, along = x * turn.cos() + y * turn.sin(), y * turn.cos() - x * turn.sin()
        for offset in offsets:
            image = image + 0.4 * ((across - offset).abs() < 0.05) * (along.abs() < 0.6)
    return image


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    size, pool, views = (24, 30, 5) if arguments.small else (64, 90, 8)
    truth = layers(size).to(arguments.device)
    scanner = Radon(truth.shape, torch.arange(pool) * torch.pi / pool).to(arguments.device)
    sinogram = noisy(scanner(truth), 0.1)
    prior = SparseLinearModel(None, [Term(Differences(truth.shape), Laplace(30.0), groups=0)], 0.1)
    solver = DoubleLoop(variances=Sampling(64), tol=0.1)

    def measured(angles: Sequence[int]) -> SequentialDesign:
        design = SequentialDesign(prior, None, scanner, solver=solver, callbacks=[ProgressBar()])
        for angle in angles:
            design.observe(angle, sinogram[angle])
        return design

    shuffled = torch.randperm(pool, generator=torch.Generator().manual_seed(0))
    designs = {
        "random": measured(shuffled[:views].tolist()),
        "equispaced": measured([pool * view // views for view in range(views)]),
        "designed": measured([0, pool // 2]),
    }
    designs["designed"].run(views - 2, lambda angle: sinogram[angle])
    mode = MAP(tol=1e-2, nonnegative=True)
    images = {name: mode(*design.problem()).mean for name, design in designs.items()}
    return show(arguments.out / "tomography.png", truth, images, designs["designed"].posterior.std)


if __name__ == "__main__":
    main()
