"""Write docs/speed.md and its plot."""

import os
import platform
import re
import subprocess
from argparse import ArgumentParser
from pathlib import Path

import torch

from benchmarks.speed import (
    command,
    compiling,
    dispatches,
    growth,
    headline,
    held_out,
    peers,
    samplers,
    trajectories,
)
from torchslm.operators import native

SECTIONS = {
    m.__name__.rpartition(".")[2]: m
    for m in (
        headline,
        held_out,
        trajectories,
        command,
        peers,
        samplers,
        growth,
        dispatches,
        compiling,
    )
}


def introduction(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    bart = subprocess.run(["bart", "version"], capture_output=True, text=True).stdout.strip()
    kernels = "with" if native.suits(torch.ones(2, 2), (-2, -1)) else "without"
    ours = "no GPU" if device.type == "cpu" else torch.cuda.get_device_name(device)
    return f"""# Speed

`make bench` writes this page; `make bench DEVICE=cuda` runs torchslm on a GPU. It needs `bart` and
the [reference data](benchmarks.md#data).

Hardware: {found[1] if found else platform.processor()}, {os.cpu_count()} cores, \
{torch.get_num_threads()} threads, {ours}. Software: torch {torch.__version__.partition("+")[0]}, \
BART {bart}, torchslm {kernels} its [CPU kernels](method.md#cpu-kernels)."""


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    parser.add_argument(
        "--only", nargs="+", choices=list(SECTIONS), help="keep the page's other sections"
    )
    arguments = parser.parse_args()
    page = arguments.out / "speed.md"
    old = re.split(r"\n\n(?=## )", page.read_text("utf-8").strip()) if page.exists() else []
    parts = {text.partition("\n")[0]: text for text in old}
    for name in arguments.only or SECTIONS:
        title = f"## {SECTIONS[name].TITLE}"
        parts[title] = f"{title}\n\n{SECTIONS[name].section(arguments.device, arguments.out)}"
        print(parts[title], flush=True)
        ordered = (parts.get(f"## {module.TITLE}") for module in SECTIONS.values())
        text = "\n\n".join([introduction(arguments.device), *filter(None, ordered)])
        page.write_text(text + "\n", "utf-8")


main()
