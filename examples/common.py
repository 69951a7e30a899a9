"""What the examples share: their flags, a photograph, and a row of pictures."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

import pywt
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, resize

from examples.training.data import Simulated
from torchslm import DoubleLoop, SparseLinearModel, Term, mri
from torchslm.cli.inputs import demo_kspace
from torchslm.learning import learn
from torchslm.operators import Differences, LinearOperator
from torchslm.potentials import Laplace
from torchslm.variances import Sampling


def parse(description: str | None, argv: Sequence[str] | None, *, image: bool = False) -> Namespace:
    parser = ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out/examples"))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--small", action="store_true", help="a size that runs in seconds")
    if image:
        parser.add_argument("--image", type=Path, help="your own PNG or JPEG")
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def photograph(arguments: Namespace) -> Tensor:
    """Grey values from 0 to 1, with the shorter side scaled to 256 pixels."""
    if arguments.image is None:
        image = torch.tensor(pywt.data.camera())[None]
    else:
        with Image.open(arguments.image) as file:
            image = pil_to_tensor(file.convert("F"))
    image = image / image.max()
    return resize(image, [40 if arguments.small else 256])[0].to(arguments.device)


def noisy(clean: Tensor, noise_std: float) -> Tensor:
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return clean + noise_std * noise.to(clean.device)


def restore(operator: LinearOperator, y: Tensor, noise_std: float) -> tuple[Tensor, Tensor]:
    """The posterior's mean and std under isotropic total variation, whose weight is learned."""
    prior = Term(Differences(operator.in_shape), Laplace(10.0), groups=0)
    rough = DoubleLoop(variances=Sampling(8, tol=0.03), tol=0.1)
    model = SparseLinearModel(operator, [prior], noise_std)
    learned = learn(model, y, noise=False, solver=rough, tol=0.1)
    posterior = DoubleLoop(variances=Sampling(), tol=0.05)(learned.model, y, init=learned.posterior)
    return posterior.mean, posterior.std


def heads(size: int, count: int, seed: int = 0) -> Tensor:
    """K-space, ``(count, size, size)``, of the demo's slice in other poses and phases."""
    image = resize(mri.to_image(demo_kspace()[0]).abs(), [2 * size] * 2)[0]
    scans = Simulated([image / image.quantile(0.99)], count, seed)
    return torch.stack([scans[index]["full"] for index in range(count)])


def panels(path: Path, figure: Figure, images: dict[str, Tensor], first: int = 0) -> None:
    """Fill a figure's axes, from the `first`, with pictures; and save it."""
    for axes, (title, image) in zip(figure.axes[first:], images.items(), strict=False):
        axes.imshow(image.detach().abs().cpu().numpy(), cmap="gray", vmin=0)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def error(image: Tensor, truth: Tensor) -> float:
    return float((image - truth).norm() / truth.norm())


def show(path: Path, truth: Tensor, images: dict[str, Tensor], std: Tensor) -> dict[str, float]:
    """Plot the images beside the truth, and the last one's std and error. Returns their errors."""
    errors = {name: error(image, truth) for name, image in images.items()}
    panels = {"truth": truth} | {
        f"{name}: error {errors[name]:.3f}": x for name, x in images.items()
    }
    maps = {"posterior std": std, "absolute error": (list(images.values())[-1] - truth).abs()}
    figure = Figure(figsize=(3.4 * (len(panels) + 2), 3.7), layout="constrained")
    for axes, (title, image) in zip(
        figure.subplots(1, len(panels) + 2), (panels | maps).items(), strict=True
    ):
        colours, top = ("magma", 1.5 * float(std.max())) if title in maps else ("gray", 1)
        axes.imshow(image.cpu().numpy(), cmap=colours, vmin=0, vmax=top)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)
    print(", ".join(f"{name} {value:.4f}" for name, value in errors.items()), f"-> {path}")
    return errors
