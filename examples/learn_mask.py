"""Learning which lines to measure, by gradient through the layer."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from examples.common import heads, panels, parse
from torchslm import mri, nn


def chosen(scores: Tensor, centre: Tensor, lines: int) -> Tensor:
    """The centre and the best other lines, as 0 and 1. The gradient passes straight to `scores`."""
    best = scores.masked_fill(centre, torch.inf).topk(lines).indices
    return torch.zeros_like(scores).index_fill(0, best, 1) + (scores - scores.detach())


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    size, steps = (32, 12) if arguments.small else (96, 60)
    seen, unseen = (heads(size, n, n)[:, None].to(arguments.device) for n in (16, 4))
    layer = nn.Reconstruction("learned").to(arguments.device).requires_grad_(False)
    lines, centre = size // 4, mri.masks.low_pass(size, size // 10).to(arguments.device)
    start = mri.masks.variable_density(size, lines, center=size // 10, power=1).to(centre.device)

    scores = (0.1 * start).requires_grad_()
    optimiser = torch.optim.SGD([scores], 1.0)
    for step in range(steps):
        # The layer gets all of k-space. Its image uses only the chosen lines, and the others tell
        # the gradient what they would have added.
        kspace = seen[step % len(seen)]
        image, _ = layer(kspace, chosen(scores, centre, lines))
        optimiser.zero_grad()
        mri.error(image, mri.to_image(kspace[0])).log().backward()
        optimiser.param_groups[0]["lr"] = 1 - step / steps
        optimiser.step()

    masks = {"random": start, "learned": chosen(scores.detach(), centre, lines).bool()}
    errors, shown = {}, {}
    for name, mask in masks.items():
        images = mri.reconstruct(unseen, mask, uncertainty=False).image
        errors[name] = float(mri.error(images, mri.to_image(unseen[:, 0])).mean())
        shown |= {
            f"{name} mask": mask.float().expand(size, -1),
            f"error {errors[name]:.3f}": images[0],
        }
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    figure.subplots(1, 4)
    panels(arguments.out / "learn_mask.png", figure, shown)
    print(errors)
    return errors


if __name__ == "__main__":
    main()
