"""The commands ``design`` and ``demo``."""

import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch

from torchslm import mri
from torchslm.cli import inputs
from torchslm.cli.comparison import design_curves
from torchslm.cli.outputs import Folder
from torchslm.cli.reconstruct import reconstruct
from torchslm.cli.views import fully_sampled_image, one_slice, report, selecting
from torchslm.cli.worker import Worker
from torchslm.design import Plan
from torchslm.io import ScanFile

_STARTS = {"lines": 32, "points": 24, "readouts": 4}


def run(arguments: Namespace, worker: Worker) -> None:
    if arguments.command == "demo":
        name, scan = "A real MR slice with simulated phase and noise", inputs.demo(worker.device)
        folder = Folder(arguments.out, "demo", worker, [])
        folder.say(f"{name}: designing 64 of 256 lines, then reconstructing from them.")
    else:
        name = arguments.input[0].name + " and others" * (len(arguments.input) > 1)
        scan = inputs.read_all(arguments, worker.device)
        folder = Folder(arguments.out, "design", worker, inputs.paths(arguments))
    unit = _unit(scan, arguments)
    total = arguments.points if unit == "points" else arguments.lines
    center = _STARTS[unit] if arguments.center is None else arguments.center
    options = {
        "prior": arguments.prior or "wavelet-tv",
        "score": arguments.score,
        "distributed": worker.distributed,
    }
    started = time.perf_counter()
    with folder.watching("design", fully_sampled_image(scan)) as callbacks:
        plan = _plan(
            scan,
            unit,
            total,
            center,
            checkpoints=folder.checkpoints,
            callbacks=callbacks,
            **options,
        )
    seconds = time.perf_counter() - started
    if not worker.leads:
        return
    folder.save_plan(scan, plan, unit)
    folder.say(f"Designed {total} {unit} in {seconds:.1f} s.")

    occupied = [index for index, kspace in enumerate(scan.kspace) if bool(kspace.any())]
    shown = one_slice(scan, occupied[len(occupied) // 2])
    truth, designed = fully_sampled_image(shown), selecting(shown, plan.mask)
    prior = arguments.prior or "auto"
    result, summary = reconstruct(folder, designed, truth, prior=prior)
    if arguments.command == "demo":
        folder.save_images(designed, result, [])
    curves = {} if truth is None else design_curves(shown, plan, unit, center, prior)
    summary |= {"converged": plan.converged and result.converged, "design_seconds": seconds}
    summary |= {unit: total, "center": center, "score": arguments.score}
    summary |= {"order": plan.order.tolist(), f"error_by_{unit}": curves}
    page = report(name, designed, result, truth, 0, curves, unit)
    folder.finish(page, {"command": arguments.command, **summary})


def _unit(scan: ScanFile, arguments: Namespace) -> str:
    if arguments.points is not None:
        if scan.trajectory is not None:
            raise ValueError("--points is for Cartesian data; choose readouts with --lines")
        return "points"
    if scan.trajectory is None and len(scan.shape) == 3:
        raise ValueError("a volume's design is of --points; for --lines, name its depth axis slice")
    return "lines" if scan.trajectory is None else "readouts"


def _plan(scan: ScanFile, unit: str, total: int, center: int, **options: Any) -> Plan:
    kspace = scan.kspace if scan.mask is None else torch.where(scan.mask, scan.kspace, 0)
    given = replace(scan, kspace=kspace).arguments | options
    del given["mask"]
    if unit == "readouts":
        return mri.design_readouts(readouts=total, start=center, **given)
    del given["trajectory"]
    if unit == "points":
        return mri.design_points(points=total, center=center, axis=scan.line_axis, **given)
    del given["volume"]
    return mri.design(lines=total, center=center, axis=scan.line_axis, **given)
