"""The three commands."""

import time
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from torchslm import mri
from torchslm.cli import inputs
from torchslm.cli.comparison import central_lines, error_curves
from torchslm.cli.outputs import Folder
from torchslm.monitor import ProgressBar, TensorBoard
from torchslm.monitor.report import Report
from torchslm.mri.scan import measured


def reconstruct(arguments: Namespace) -> None:
    kspace = inputs.read_kspace(arguments.input, arguments)
    mask = None if arguments.mask is None else inputs.read_mask(arguments.mask, kspace)
    scan = measured(kspace, mask)
    folder = Folder(arguments.out, ["image", "std"], [arguments.input, arguments.mask])
    undersampled = mask is not None and not bool(scan.mask.all())
    has_truth = undersampled and inputs.is_fully_sampled(kspace)
    truth = mri.to_image(kspace[:, 0]) if has_truth else None
    result, summary = _reconstruct(
        folder, kspace, mask, truth, arguments.prior, arguments.noise_std
    )
    assert result.std is not None
    folder.save(image=result.image.squeeze(0), std=result.std.squeeze(0))

    shown, curves = len(kspace) // 2, {}
    if has_truth and scan.mask.shape[-2] == 1:
        columns = scan.mask[shown, 0]
        lines = int(columns.sum())
        own = {"this mask": {lines: columns}}
        curves = error_curves(kspace[shown], own, [lines], central_lines(columns), arguments.prior)
    report = Report(
        title=_title(arguments.input.name, shown, len(kspace)),
        image=result.image[shown],
        std=result.std[shown],
        mask=scan.mask[shown].expand(scan.shape),
        truth=None if truth is None else truth[shown],
        curves=curves,
    )
    folder.finish(report, {"command": "reconstruct", **summary, "error_by_lines": curves})


def design(arguments: Namespace) -> None:
    scans = [inputs.read_kspace(path, arguments) for path in arguments.input]
    for path, scan in zip(arguments.input, scans, strict=True):
        if scan.shape[1:] != scans[0].shape[1:]:
            raise ValueError(
                f"{path}: has slices of shape {tuple(scan.shape[1:])}, "
                f"but {arguments.input[0]} has {tuple(scans[0].shape[1:])}"
            )
    folder = Folder(arguments.out, ["mask", "order"], arguments.input)
    name = arguments.input[0].name + (" and others" if len(scans) > 1 else "")
    _design(folder, torch.cat(scans), name, arguments)


def demo(arguments: Namespace) -> None:
    kspace = inputs.demo_kspace().to(inputs.device(arguments.device))
    name = "A real MR slice with simulated phase and noise"
    print(f"{name}: designing 64 of 256 lines, then reconstructing from them.")
    _design(Folder(arguments.out, [], []), kspace, name, arguments)


def _design(folder: Folder, kspace: Tensor, name: str, arguments: Namespace) -> None:
    command, prior = arguments.command, arguments.prior
    lines, center = arguments.lines, arguments.center
    started = time.perf_counter()
    with TensorBoard(folder.events / "design", truth=mri.to_image(kspace)) as board:
        plan = mri.design(kspace, lines, center, prior=prior, callbacks=[board, ProgressBar()])
    seconds = time.perf_counter() - started
    folder.save(mask=plan.mask, order=plan.order)
    print(f"Designed {lines} lines in {seconds:.1f} s.")

    shown = len(kspace) // 2
    truth = mri.to_image(kspace[shown])
    result, summary = _reconstruct(folder, kspace[shown][None], plan.mask, truth, prior, None)
    assert result.std is not None
    if command == "demo":
        folder.save(image=result.image[0], std=result.std[0])
    counts = sorted({lines - (lines - center) * k // 8 for k in (6, 3, 0)})
    empty = torch.zeros_like(plan.mask)
    own = {"designed": {n: empty.index_fill(0, plan.order[:n], True) for n in counts}}
    curves = error_curves(kspace[shown], own, counts, center, prior)
    report = Report(
        title=_title(name, shown, len(kspace)),
        image=result.image[0],
        std=result.std[0],
        mask=plan.mask.expand(kspace.shape[-2:]),
        truth=truth[0],
        curves=curves,
    )
    summary |= {"converged": plan.converged and result.converged, "design_seconds": seconds}
    summary |= {"lines": lines, "center": center, "order": plan.order.tolist()}
    folder.finish(report, {"command": command, **summary, "error_by_lines": curves})


def _reconstruct(
    folder: Folder,
    kspace: Tensor,
    mask: Tensor | None,
    truth: Tensor | None,
    prior: str,
    noise: float | None,
) -> tuple[mri.Reconstruction, dict[str, Any]]:
    started = time.perf_counter()
    with TensorBoard(folder.events / "reconstruct", truth=truth) as board:
        result = mri.reconstruct(
            kspace, mask, noise_std=noise, prior=prior, callbacks=[board, ProgressBar()]
        )
    seconds = time.perf_counter() - started
    error = None if truth is None else float(mri.error(result.image, truth).mean())
    print(f"Reconstructed in {seconds:.1f} s" + ("." if error is None else f"; error {error:.3f}."))
    return result, {
        "shape": list(result.image.squeeze(0).shape),
        "noise_std": result.noise_std.squeeze(0).tolist(),
        "prior": prior,
        "error": error,
        "converged": result.converged,
        "seconds": seconds,
    }


def _title(name: str, shown: int, slices: int) -> str:
    return name if slices == 1 else f"{name}, slice {shown + 1} of {slices}"
