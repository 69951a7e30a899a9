"""The command line's flags."""

from argparse import ArgumentParser
from pathlib import Path

from torchslm import __version__
from torchslm.mri.priors import PRIORS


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
    demo.set_defaults(lines=64, center=32, prior="wavelet-tv")

    reconstruct = command("reconstruct", "find an image and its standard deviation")
    reconstruct.add_argument("input", type=Path, help="k-space, as .npy or .mat")
    reconstruct.add_argument(
        "--mask", type=Path, help="the samples to use (default: those that are not zero)"
    )
    reconstruct.add_argument(
        "--noise-std", type=float, help="noise per real component (default: estimated)"
    )

    design = command("design", "choose the lines to measure, from fully sampled scans")
    design.add_argument("input", type=Path, nargs="+", help="k-space, as .npy or .mat")
    design.add_argument("--lines", type=int, required=True, help="lines in all, centre included")
    design.add_argument("--center", type=int, default=32, help="central lines (default: 32)")

    for sub in (reconstruct, design):
        sub.add_argument("--prior", choices=list(PRIORS), default="wavelet-tv")
        sub.add_argument("--key", help="the variable to read, where a file holds several")
        sub.add_argument("--axes", help="the array's axes, from slice, coil, depth, row and col")
        sub.add_argument("--image", action="store_true", help="the array is an image, not k-space")
        sub.add_argument("--out", type=Path, required=True, help="the folder for the results")
    return main
