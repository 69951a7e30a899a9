"""Learning which lines to measure, by gradient through the layer."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from examples.common import heads, panels, parse
from torchslm import mri, nn


def grown(centre: Tensor, lines: int, batches: Sequence[Tensor]) -> Tensor:
    """A mask of `lines` lines, from `batches` of fully sampled ``(slices, coils, H, W)``.

    A line's worth depends on the others, above all on its mirror image. So the mask grows by one
    line at a time. Free scores for all lines, under a straight-through top-k, do no better than a
    random mask.
    """
    layer = nn.Reconstruction("learned").to(centre.device).requires_grad_(False)
    mask = centre.float()
    for step in range(lines - int(centre.sum())):
        # The layer gets all of k-space. Its image uses only the lines in the mask, and the others
        # tell the gradient what they would have added.
        kspace = batches[step % len(batches)]
        image, _ = layer(kspace, mask.requires_grad_())
        loss = mri.error(image, mri.to_image(kspace).norm(dim=1)).mean()
        (gradient,) = torch.autograd.grad(loss, mask)
        mask = mask.detach().index_fill(0, gradient.masked_fill(mask > 0, torch.inf).argmin(), 1)
    return mask.bool()


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    size, batch = (32, 2) if arguments.small else (96, 4)
    seen, unseen = (heads(size, n, n)[:, None].to(arguments.device) for n in (16, 4))
    lines, centre = size // 4, mri.masks.low_pass(size, size // 10).to(arguments.device)
    start = mri.masks.variable_density(size, lines, center=size // 10, power=1).to(centre.device)
    masks = {"random": start, "learned": grown(centre, lines, seen.split(batch))}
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
