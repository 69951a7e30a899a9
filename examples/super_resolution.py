"""Double the resolution of a blurred, noisy photograph."""

from collections.abc import Sequence

import torch
from torch.nn.functional import interpolate

from examples.common import noisy, parse, photograph, restore, show
from torchslm.operators import Convolution, Downsample


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv, image=True)
    truth, bell = photograph(arguments), torch.tensor([1.0, 2.0, 1.0]) / 4
    lens = Convolution(truth.shape, bell[:, None] * bell)
    camera = (Downsample(truth.shape, 2, average=True) @ lens).to(arguments.device)
    y = noisy(camera(truth), 0.005)
    mean, std = restore(camera, y, 0.005)
    bicubic = interpolate(y[None, None], truth.shape, mode="bicubic")[0, 0]
    images = {"bicubic": bicubic, "posterior mean": mean}
    return show(arguments.out / "super_resolution.png", truth, images, std)


if __name__ == "__main__":
    main()
