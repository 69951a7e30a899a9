"""From files and flags to scans."""

import gzip
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from torch import Tensor

from torchslm._tensors import as_tensor
from torchslm.io import ScanFile, read_scan
from torchslm.io.reading import locate, naming
from torchslm.mri.data.batch import Scans
from torchslm.mri.data.calibrated import stack_coils
from torchslm.mri.simulation import simulate_kspace

_COMPANIONS = ("maps", "noise_scan", "trajectory")


def read(
    path: Path, arguments: Namespace, device: torch.device, mask: Path | None = None
) -> ScanFile:
    names = ("key", "axes", "image", "shape", "line_axis", "origin", *_COMPANIONS)
    scan = read_scan(path, mask=mask, **{name: getattr(arguments, name) for name in names})
    with naming(path):
        Scans.of(**scan.arguments).occupied()
    tensors = {name: x.to(device) for name, x in vars(scan).items() if isinstance(x, Tensor)}
    return replace(scan, **tensors)  # type: ignore[arg-type]


def read_all(arguments: Namespace, device: torch.device) -> ScanFile:
    """The slices of all inputs as one stack. Their numbers of coils may differ."""
    first, *others = scans = [read(path, arguments, device) for path in arguments.input]
    for path, scan in zip(arguments.input[1:], others, strict=True):
        if scan.kspace.shape[2:] != first.kspace.shape[2:]:
            raise ValueError(
                f"{path}: has slices of shape {tuple(scan.kspace.shape[2:])}, "
                f"but {arguments.input[0]} has {tuple(first.kspace.shape[2:])}"
            )
        if not _equal(scan.trajectory, first.trajectory) or scan.line_axis != first.line_axis:
            raise ValueError(f"{path}: is not encoded as {arguments.input[0]} is")
    if not others:
        return first
    slices = [k for s in scans for k in (s.kspace if s.mask is None else s.kspace.where(s.mask, 0))]
    # One file's noise scan says nothing about another's coils.
    shared = all(_equal(scan.noise_scan, first.noise_scan) for scan in others)
    return replace(
        first,
        kspace=stack_coils(slices, (len(slices),)),
        mask=None,
        acquired=None,
        noise_scan=first.noise_scan if shared else None,
    )


def paths(arguments: Namespace) -> list[Path]:
    """Every file that the command reads."""
    given = arguments.input if isinstance(arguments.input, list) else [arguments.input]
    given = [*given, *(getattr(arguments, name, None) for name in ("mask", *_COMPANIONS))]
    return [locate(path)[0] for path in given if path is not None]


def demo(device: torch.device) -> ScanFile:
    kspace = demo_kspace().to(device)
    shape = tuple(kspace.shape[2:])
    return ScanFile(kspace=kspace, shape=shape, crop_shape=shape)


def demo_kspace() -> Tensor:
    """The real MR slice that matplotlib ships, with a simulated phase and simulated noise."""
    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        magnitude = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return simulate_kspace(as_tensor(magnitude).float())[None, None]


def _equal(a: Tensor | None, b: Tensor | None) -> bool:
    return a is b if a is None or b is None else torch.equal(a, b)
