"""From results to files."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from torchslm import __version__, mri
from torchslm.callbacks import Callback
from torchslm.cli.worker import Worker
from torchslm.design import Plan
from torchslm.io import ScanFile, npy, write_image, write_mask
from torchslm.io.atomic import replacing
from torchslm.monitor import ProgressBar, TensorBoard
from torchslm.monitor.report import Report

SUMMARY_VERSION = 1
_SUFFIXES = (".npy", ".nii.gz", ".cfl", ".hdr", ".h5", ".txt", ".png")


class Folder:
    """The output folder of one command. Each file is replaced whole or not at all."""

    def __init__(
        self, path: Path, worker: Worker, inputs: Sequence[Path], stems: list[str]
    ) -> None:
        """Refuse, before any work is done, if a file named by one of the `stems` is an input."""
        self.path, self.events, self._worker = path, path / "tensorboard", worker
        for target in (path / (stem + end) for stem in [*stems, "report"] for end in _SUFFIXES):
            if target.exists() and any(target.samefile(source) for source in inputs):
                raise ValueError(f"{target} is an input, and would be overwritten; change --out")
        if worker.leads:
            path.mkdir(parents=True, exist_ok=True)

    def say(self, message: str) -> None:
        if self._worker.leads:
            print(message)

    @contextmanager
    def watching(self, name: str, truth: Tensor | None) -> Iterator[list[Callback]]:
        if not self._worker.leads:
            yield []
            return
        with TensorBoard(self.events / name, truth=truth) as board:
            yield [board, ProgressBar()]

    def save_images(self, scan: ScanFile, result: mri.Reconstruction, formats: list[str]) -> None:
        assert result.std is not None
        image, std = (scan.crop(x).squeeze(0) for x in (result.image, result.std))
        suffixes = {"nifti": ".nii.gz", "cfl": ".cfl"}
        for suffix in [".npy", *(suffixes[name] for name in formats if name in suffixes)]:
            for stem, array in (("image", image), ("std", std)):
                path = self.path / (stem + suffix)
                write_image(path, array, volume=len(scan.shape) == 3, affine=scan.affine)
        if "fastmri" in formats:
            write_image(self.path / "reconstruction.h5", image, std=std)

    def save_plan(self, scan: ScanFile, plan: Plan, unit: str) -> None:
        write_mask(self.path / "mask.npy", plan.mask)
        write_mask(self.path / "mask.cfl", plan.mask.expand(scan.kspace.shape[2:]))
        if unit != "points":
            write_mask(self.path / "lines.txt", plan.mask)
        with replacing(self.path / "order.npy") as path:
            npy.write(path, plan.order.numpy(force=True))

    def finish(self, report: Report, summary: dict[str, Any]) -> None:
        summary = {"format_version": SUMMARY_VERSION, "torchslm_version": __version__, **summary}
        with replacing(self.path / "summary.json") as path:
            path.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        with replacing(self.path / "report.png") as path:
            report.save(path)
        self.say(f"Report: {self.path / 'report.png'}")
        self.say(f"Curves: tensorboard --logdir {self.events}")
