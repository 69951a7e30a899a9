"""From results to files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchslm import __version__
from torchslm.io.atomic import replacing
from torchslm.monitor.report import Report

SUMMARY_VERSION = 1


class Folder:
    """The output folder of one command. Each file is replaced whole or not at all."""

    def __init__(self, path: Path, arrays: Sequence[str], inputs: Sequence[Path | None]) -> None:
        """Refuse, before any work is done, if one of the `arrays` would replace an input."""
        self.path, self.events = path, path / "tensorboard"
        for target in (path / f"{name}.npy" for name in arrays):
            if target.exists() and any(i is not None and target.samefile(i) for i in inputs):
                raise ValueError(f"{target} is an input, and would be overwritten; change --out")
        path.mkdir(parents=True, exist_ok=True)

    def save(self, **arrays: Tensor) -> None:
        for name, array in arrays.items():
            with replacing(self.path / f"{name}.npy") as path:
                np.save(path, array.cpu().numpy())

    def finish(self, report: Report, summary: dict[str, Any]) -> None:
        summary = {"format_version": SUMMARY_VERSION, "torchslm_version": __version__, **summary}
        with replacing(self.path / "summary.json") as path:
            path.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        with replacing(self.path / "report.png") as path:
            report.save(path)
        print(f"Report: {self.path / 'report.png'}")
        print(f"Curves: tensorboard --logdir {self.events}")
