"""Undersampled scans, simulated afresh from a few magnitude images."""

from argparse import Namespace

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms.v2.functional import affine, resize

from torchslm import mri
from torchslm.cli.inputs import demo_kspace
from torchslm.io import SliceDataset
from torchslm.mri.training.simulation import simulate_kspace


class Simulated(Dataset):
    """Item i has its own pose, smooth phase, noise and 4× mask, fixed by i and `seed`."""

    def __init__(self, magnitudes: list[Tensor], length: int, seed: int) -> None:
        self.magnitudes, self.length, self.seed = magnitudes, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        seed = range(self.length)[index] + 10**7 * self.seed
        draws = torch.rand(5, generator=torch.Generator().manual_seed(seed)).tolist()
        image = self.magnitudes[index % len(self.magnitudes)]
        image = image.flip(-1) if draws[0] < 0.5 else image
        shift = [(draw - 0.5) * len(image) / 16 for draw in draws[1:3]]
        image = affine(image[None], 40 * draws[3] - 20, shift, 0.9 + draws[4] / 5, [0.0], 2)[0]
        size = len(image) // 2
        # Cutting k-space, not the image, leaves detail right up to its edge, as in a real scan.
        kspace = simulate_kspace(image, noise=0.03, seed=seed) / 2
        kspace = kspace[size // 2 : size // 2 + size, size // 2 : size // 2 + size]
        mask = mri.masks.variable_density(size, size // 4, center=size // 8, power=4, seed=seed)
        return {
            "kspace": (kspace * mask)[None],
            "full": kspace,
            "mask": mask.reshape(1, 1, size),
            "target": mri.to_image(kspace).abs(),
        }


def datasets(arguments: Namespace) -> tuple[Simulated, Simulated]:
    """The last third of the images is kept for testing; with only one image, other poses of it."""
    if arguments.images:
        files = SliceDataset(arguments.images, image=True, axes=arguments.axes)
        scans = [files[index]["kspace"] for index in range(len(files))]
    else:
        scans = [demo_kspace()[0]]
    images = [resize(mri.to_image(k).norm(dim=0)[None], [2 * arguments.size] * 2)[0] for k in scans]
    images = [image / image.quantile(0.99) for image in images]
    split = len(images) - len(images) // 3
    train = Simulated(images[:split], arguments.steps * arguments.batch, seed=0)
    return train, Simulated(images[split:] or images, arguments.tests, seed=1)
