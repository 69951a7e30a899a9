"""A small network predicts the prior, and is trained through the layer on a log-likelihood."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from examples.training.data import datasets
from examples.training.loop import Batch, evaluate, gaussian_nll, parser, plot, processes, train
from torchslm import mri
from torchslm.nn import Reconstruction


class Network(nn.Module):
    """From the zero-filled image to a guess at the true one, and one map."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Conv2d(2, width, 3, padding=1), nn.ReLU()]
        for dilation in (2, 4, 2, 1):
            layers += [nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation), nn.ReLU()]
        self.body, self.head = nn.Sequential(*layers), nn.Conv2d(width, 3, 3, padding=1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, kspace: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The zero-filled image, a change to it, and the map."""
        image, width = mri.to_image(kspace[:, 0]), kspace.shape[-1]
        # The network need not learn to ignore the smooth phase.
        bells = [
            (-8 * (torch.arange(n, device=image.device) - n // 2) ** 2 / (width / 8) ** 2).exp()
            for n in image.shape[-2:]
        ]
        phase = mri.to_image(kspace[:, 0] * bells[0][:, None] * bells[1]).sgn()
        parts = torch.view_as_real(image * phase.conj()).movedim(-1, 1)
        real, imaginary, level = self.head(self.body(parts)).unbind(1)
        return image, phase * torch.complex(real, imaginary), level


class WithLayer(nn.Module):
    """The network gives the prior's centre and its weight at each pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.network, self.layer = Network(), Reconstruction()

    def forward(self, kspace: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        _, change, level = self.network(kspace)
        # The centre starts at zero. The zero-filled image would fit the data, and be the answer.
        # Weights that span decades would make every solve slow.
        return self.layer(kspace, mask, center=change, weight=level.tanh().exp())


class NetworkAlone(nn.Module):
    """The same network gives the image and its std."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network()

    def forward(self, kspace: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        image, change, level = self.network(kspace)
        return image + change, 0.05 * level.clamp(-4, 4).exp()


def loss_of(model: nn.Module, batch: Batch) -> Tensor:
    return gaussian_nll(*model(batch["kspace"], batch["mask"]), batch["target"])


def main(argv: Sequence[str] | None = None) -> dict[str, Sequence[float]]:
    arguments = parser(__doc__, steps=600, rate=2e-3).parse_args(argv)
    seen, unseen = datasets(arguments)
    with processes(arguments.device) as device:
        models: dict[str, nn.Module] = {"untrained": Reconstruction().to(device)}
        results = {"untrained": evaluate("untrained layer", models["untrained"], unseen, device)}
        for name, kind in (("with-layer", WithLayer), ("network-alone", NetworkAlone)):
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(0)
                model = models[name] = kind().to(device)
            train(name, model, loss_of, seen, arguments, device)
            results[name] = evaluate(name, model, unseen, device)
        plot(arguments.out / "learned_prior.png", models, unseen, device)
    return results


if __name__ == "__main__":
    main()
