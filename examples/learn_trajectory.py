"""Bending radial spokes into a better trajectory, by gradient through the layer."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from examples.common import heads, noisy, panels, parse
from torchslm import mri, nn
from torchslm.operators import NUFFT

KNOTS = 9


def bent(spokes: Tensor, bends: Tensor) -> Tensor:
    """Spokes moved by `bends` at a few knots. No scanner's limits on gradients are imposed."""
    moves = torch.nn.functional.interpolate(bends, len(spokes), mode="linear", align_corners=True)
    return (spokes + moves.permute(2, 0, 1)).clamp(-0.5, 0.5)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    size, count, steps = (20, 4, 8) if arguments.small else (64, 10, 80)
    seen, unseen = (mri.to_image(heads(size, n, n)).to(arguments.device) for n in (16, 4))
    spokes = mri.trajectories.radial(size, count).to(arguments.device)
    layer = nn.Reconstruction("windows").to(arguments.device).requires_grad_(False)

    def scanned(truths: Tensor, trajectory: Tensor) -> Tensor:
        kspace = noisy(NUFFT((size, size), trajectory)(truths), 0.02)[:, None]
        return layer(kspace, noise_std=0.02, trajectory=trajectory, shape=(size, size))[0]

    bends = spokes.new_zeros(count, 2, KNOTS, requires_grad=True)
    optimiser = torch.optim.Adam([bends], 0.4 / size)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.1, steps)
    for step in range(steps):
        truth = seen[step % len(seen)][None]
        optimiser.zero_grad()
        mri.error(scanned(truth, bent(spokes, bends)), truth).sum().backward()
        optimiser.step()
        schedule.step()

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    plots, errors, shown = figure.subplots(1, 4), {}, {}
    trajectories = {"radial": spokes, "learned": bent(spokes, bends.detach())}
    for axes, (name, trajectory) in zip(plots, trajectories.items(), strict=False):
        images = scanned(unseen, trajectory)
        errors[name] = float(mri.error(images, unseen).mean())
        shown[f"{name}: error {errors[name]:.3f}"] = images[0]
        axes.plot(*trajectory.flip(-1).cpu().unbind(-1), linewidth=1)
        axes.set(title=f"{name} trajectory", xticks=[], yticks=[], aspect=1)
    panels(arguments.out / "learn_trajectory.png", figure, shown, first=2)
    print(errors)
    return errors


if __name__ == "__main__":
    main()
