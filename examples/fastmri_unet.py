"""Error bars for the image of fastMRI's U-Net. It needs the package fastmri."""

import warnings
from collections.abc import Sequence

import torch
from fastmri.data.transforms import normalize_instance
from fastmri.models import Unet
from matplotlib.figure import Figure
from torch import Tensor

from examples.common import heads, parse
from torchslm import mri


def reconstruct(unet: Unet, kspace: Tensor, mask: Tensor) -> Tensor:
    """As fastMRI does: from the zero-filled root sum of squares, normalised."""
    zero_filled = mri.to_image(kspace * mask).reshape(-1, *kspace.shape[-2:]).norm(dim=0)
    image, mean, std = normalize_instance(zero_filled, eps=1e-11)
    return (unet(image.clamp(-6, 6)[None, None])[0, 0] * std + mean).clamp_min(0)


def train(scans: Sequence[Tensor], steps: int) -> Unet:
    """A small U-Net, on fully sampled k-space under random masks at 4×."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        unet = Unet(1, 1, chans=8, num_pool_layers=3).to(scans[0].device)
    optimiser = torch.optim.Adam(unet.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.02, steps)
    for step in range(steps):
        kspace = scans[step % len(scans)]
        truth = mri.to_image(kspace).abs()
        image = reconstruct(unet, kspace, random_mask(kspace, step))
        optimiser.zero_grad()
        ((image - truth).abs().mean() / truth.mean()).backward()
        optimiser.step()
        schedule.step()
    return unet.eval().requires_grad_(False)


def random_mask(kspace: Tensor, seed: int) -> Tensor:
    lines = kspace.shape[-1] // 4
    mask = mri.masks.variable_density(4 * lines, lines, center=lines // 2, power=2, seed=seed)
    return mask.to(kspace.device)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    size, steps = (48, 60) if arguments.small else (128, 800)
    *seen, kspace = heads(size, 33).to(arguments.device)
    unet, mask = train(seen, steps), random_mask(kspace, steps)
    image, truth = reconstruct(unet, kspace, mask), mri.to_image(kspace).abs()

    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = mri.assess(image, kspace, mask, method=lambda k, m: reconstruct(unet, k, m))
    low, high = result.interval(0.9)
    covered = float(((low <= truth) & (truth <= high))[truth > 0.15].float().mean())

    figure = Figure(figsize=(11, 3.9), layout="constrained")
    error, top = (image - truth).abs(), 2 * float(result.std.quantile(0.99))
    shown = {
        f"U-Net: error {mri.error(image, truth):.3f}": (image, "gray", 1),
        f"assessed std: 90% intervals cover {covered:.0%}": (result.std, "magma", top),
        "absolute error": (error, "magma", top),
    }
    for axes, (title, (x, colours, vmax)) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        axes.imshow(x.cpu().numpy(), cmap=colours, vmin=0, vmax=vmax)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.out / "fastmri_unet.png", dpi=80)
    print(*shown, *(warning.message for warning in warned), sep="\n")
    return {"coverage": covered}


if __name__ == "__main__":
    main()
