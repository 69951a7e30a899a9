"""The command line's flags."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from torchslm import __version__
from torchslm.mri.priors import NAMES
from torchslm.mri.sampling.slices import SCORES


def parser() -> ArgumentParser:
    main = ArgumentParser(
        prog="torchslm",
        description="MRI reconstruction with uncertainty, and sampling design.",
        allow_abbrev=False,
    )
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
        return sub

    demo = command("demo", "design a mask for a built-in MR slice, and reconstruct from it")
    demo.add_argument("--out", type=Path, default=Path("out/demo"), help="default: out/demo")
    demo.set_defaults(lines=64, points=None, center=32, prior="wavelet-tv", score=SCORES[0])

    reconstruct = command("reconstruct", "find an image and its standard deviation")
    add = reconstruct.add_argument
    add("input", type=Path, help="k-space or an image, in any format that torchslm reads")
    add("--mask", type=Path, help="the samples or lines to use (default: all that are not zero)")
    add("--noise-std", type=float, help="noise per real component (default: estimated)")
    add("--virtual-coils", type=int, help="coils to keep (default: for 99.9%% of the signal)")
    add(
        "--format",
        action="append",
        default=[],
        choices=["nifti", "cfl", "fastmri"],
        help="write the image and its std in this format too; may be repeated",
    )

    design = command("design", "choose what to measure, from fully sampled scans")
    add, size = design.add_argument, design.add_mutually_exclusive_group(required=True)
    add("input", type=Path, nargs="+", help="k-space or images, in any format that torchslm reads")
    size.add_argument("--lines", type=int, help="lines, or a trajectory's readouts, in all")
    size.add_argument("--points", type=int, help="points of the phase-encode plane in all")
    add(
        "--center",
        type=int,
        help="what the design starts from (default: 32 lines, a square of side 24, or 4 readouts)",
    )
    add("--score", choices=SCORES, default=SCORES[0], help="default: %(default)s")

    for sub in (reconstruct, design):
        sub.add_argument("--prior", choices=NAMES, default="auto")
        sub.add_argument("--out", type=Path, required=True, help="the folder for the results")
        _describe_input(sub)
    return main


def _describe_input(command: ArgumentParser) -> None:
    add = command.add_argument_group("the input", "A FILE may be given as FILE:KEY.").add_argument
    add("--key", help="the variable to read, where the input holds several")
    add("--axes", help="the array's axes, from slice, coil, depth, row and col")
    add("--image", action="store_true", help="the array is an image, not k-space")
    add("--maps", type=Path, metavar="FILE", help="coil maps (default: from the measured centre)")
    add("--noise-scan", type=Path, metavar="FILE", help="noise alone, to whiten the coils")
    add("--trajectory", type=Path, metavar="FILE", help="the places of non-Cartesian samples")
    add("--shape", type=_shape, metavar="H,W", help="the image's: a crop, or a trajectory's grid")
    add("--line-axis", choices=["col", "row"], help="what phase-encoding lines are (default: col)")
    add("--origin", choices=["center", "corner"], help="the image's origin (default: detected)")


def _shape(text: str) -> tuple[int, ...]:
    sizes = [size.strip() for size in text.lower().replace("x", ",").split(",")]
    if len(sizes) not in (2, 3) or not all(size.isdecimal() and int(size) for size in sizes):
        raise ArgumentTypeError(f"expected H,W or D,H,W, got {text!r}")
    return tuple(map(int, sizes))
