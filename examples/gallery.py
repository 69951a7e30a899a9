"""Shrink the examples' plots into the manual's gallery, after the examples have run."""

from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

LARGEST = (1200, 360)


def main(argv: Sequence[str] | None = None) -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("plots", nargs="+", type=Path, help="such as out/examples/*.png")
    parser.add_argument("--out", type=Path, default=Path("docs/gallery"))
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for path in arguments.plots:
        with Image.open(path) as file:
            # Of an animation, the last frame.
            file.seek(getattr(file, "n_frames", 1) - 1)
            picture = file.convert("RGB")
        picture.thumbnail(LARGEST, Image.Resampling.LANCZOS)
        picture.save(arguments.out / f"{path.stem}.jpg", quality=85, subsampling=0, optimize=True)


if __name__ == "__main__":
    main()
