"""Remove a known motion blur from a photograph."""

from collections.abc import Sequence

import torch

from examples.common import noisy, parse, photograph, restore, show
from torchslm.operators import Convolution


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv, image=True)
    truth, length = photograph(arguments), 3 if arguments.small else 9
    # A real blur mixes in what lies outside the frame, so the unknown is larger than the data.
    blur = Convolution(truth.shape, torch.eye(length) / length, boundary="valid")
    y = noisy(blur(truth), 0.01)
    mean, std = restore(blur.to(arguments.device), y, 0.01)
    frame = (slice(length // 2, -(length // 2)),) * 2
    images = {"blurred": y, "posterior mean": mean[frame]}
    return show(arguments.out / "deblur.png", truth[frame], images, std[frame])


if __name__ == "__main__":
    main()
