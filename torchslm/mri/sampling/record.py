"""What a live design has measured, in which order; and the file that keeps it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.atomic import load_versioned, save_versioned
from torchslm.mri.data.scan import Scan

FORMAT, FORMAT_VERSION = "torchslm live design", 1
_KNOWN = ("trajectory", "maps", "noise_std", "noise_scan", "virtual_coils")


@dataclass(frozen=True, kw_only=True)
class Record:
    """Lines lie along `axis`, and a mask of them has one axis. Readouts count as lines."""

    kspace: Tensor
    """``(coils, *samples)``, zero where nothing is measured."""
    axis: int
    extent: Tensor
    """The samples that a line has, shaped to broadcast. A partial echo lacks some."""
    first: Tensor
    """The lines that the design began with."""
    available: Tensor
    rounds: list[list[int]]
    known: dict[str, Any]
    """The other arguments of `reconstruct`."""

    @classmethod
    def of(cls, given: Scan, axis: int, available: Tensor) -> "Record":
        values = {name: getattr(given, name) for name in _KNOWN}
        known = {name: x.clone() if isinstance(x, Tensor) else x for name, x in values.items()}
        return cls(
            kspace=given.kspace,
            axis=axis,
            extent=given.sampled.any(axis, keepdim=True),
            first=given.sampled.any(-3 - axis),
            available=available,
            rounds=[],
            known=known | {"shape": None if given.trajectory is None else given.shape},
        )

    @property
    def order(self) -> Tensor:
        first = self.first.nonzero()[:, 0]
        return torch.cat([first, first.new_tensor([n for lines in self.rounds for n in lines])])

    @property
    def measured(self) -> Tensor:
        return self._measured.clone()

    @property
    def free(self) -> Tensor:
        return self.available & ~self._measured

    @property
    def mask(self) -> Tensor:
        """Of the measured samples."""
        return self.extent & self._measured.unsqueeze(-3 - self.axis)

    @cached_property
    def _measured(self) -> Tensor:
        return self.first.index_fill(0, self.order, True)

    def scan(self) -> Scan:
        shape = self.known["shape"] or tuple(self.kspace.shape[1:])
        return Scan.of(self.kspace, self.mask[None], **self.known | {"shape": shape})

    def with_lines(self, lines: list[int], samples: Tensor) -> "Record":
        kspace = self.kspace.index_copy(
            self.axis, torch.tensor(lines, device=samples.device), samples
        )
        return replace(self, kspace=kspace, rounds=[*self.rounds, lines])

    def save(self, path: Path, prior: str | None) -> None:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        save_versioned(path, FORMAT, FORMAT_VERSION, {"record": fields, "prior": prior})

    @classmethod
    def load(cls, path: Path, device: torch.device) -> tuple["Record", str | None]:
        """The record, with its k-space on `device`, and the name of its prior."""
        stored = load_versioned(path, FORMAT, FORMAT_VERSION, "was not written by LiveDesign.save")
        try:
            record = cls(**stored["record"])
            if record.scan().sampled.shape[record.axis] != len(record.free):
                raise IndexError("its lines do not fit its samples")
            return replace(record, kspace=record.kspace.to(device)), stored["prior"]
        except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
            raise ValueError(f"{path}: is damaged: {error!r}") from error
