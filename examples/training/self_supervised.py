"""The prior's filters and weights, learned from undersampled data alone.

Each step hides some of the measured lines, and asks the layer to predict them. No fully sampled
image enters the loss; those are only used to report the error before and after.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from examples.training.data import datasets
from examples.training.loop import Batch, evaluate, parser, plot, processes, train
from torchslm import mri
from torchslm.nn import FilterPrior, Reconstruction


def loss_of(layer: nn.Module, batch: Batch) -> Tensor:
    kspace, mask = batch["kspace"], batch["mask"]
    width = mask.shape[-1]
    # The centre stays, since it gives the phase.
    outer = mask & ((torch.arange(width, device=mask.device) - width // 2).abs() > width // 16)
    hidden = outer & (outer.cumsum(-1) % 3 == 1)
    image, _ = layer(kspace, mask & ~hidden)
    misfit = (mri.to_kspace(image)[:, None] - kspace) * hidden
    return (misfit.flatten(1).norm(dim=1) / (kspace * hidden).flatten(1).norm(dim=1)).mean()


def main(argv: Sequence[str] | None = None) -> dict[str, Sequence[float]]:
    arguments = parser(__doc__, steps=150, rate=2e-2).parse_args(argv)
    seen, unseen = datasets(arguments)
    with processes(arguments.device) as device:
        layer = Reconstruction(FilterPrior()).to(device)
        # The loss says nothing about the std.
        layer.log_std.requires_grad_(False)
        before = evaluate("before", layer, unseen, device)
        train("self-supervised", layer, loss_of, seen, arguments, device)
        models = {"before": Reconstruction(FilterPrior()).to(device), "after": layer}
        plot(arguments.out / "self_supervised.png", models, unseen, device)
        return {"before": before, "after": evaluate("after", layer, unseen, device)}


if __name__ == "__main__":
    main()
