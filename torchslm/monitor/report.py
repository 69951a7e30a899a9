"""The one-page report of the commands."""

from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from torchslm.monitor.page import Page

Curve = dict[int, float]


@dataclass(frozen=True, kw_only=True)
class Report:
    """One slice's results. Panels that need a truth are left out where there is none."""

    title: str
    image: Tensor
    std: Tensor
    mask: Tensor
    truth: Tensor | None = None
    curves: dict[str, Curve] = field(default_factory=dict)
    """Error against the number of `unit`, for each kind of mask. The first is emphasised."""
    unit: str = "lines"
    note: str = ""
    """Under the title: how the mask came about."""

    def save(self, path: Path) -> None:
        """Write the page as a PNG: a row of three panels, or two rows where there is a truth."""
        if self.truth is None:
            rows = [["image", "std", "mask"]]
        elif self.curves:
            rows = [["image", "std", "error"], ["mask", "curves"]]
        else:
            rows = [["image", "std"], ["mask", "error"]]
        page = Page(rows, f"{self.title}\n{self.note}".strip())
        magnitude, share = self.image.abs(), float(self.mask.float().mean())
        page.picture("image", magnitude, "image", "gray")
        page.picture("std", self.std, "standard deviation", "green")
        page.picture("mask", self.mask, f"mask ({share:.0%} of k-space)", "gray")
        if self.truth is not None:
            error = (magnitude - self.truth.abs()).abs()
            relative = float(error.norm() / self.truth.norm())
            page.picture("error", error, f"absolute error (relative: {relative:.3f})", "red")
            self._compare(page)
        page.save(path)

    def _compare(self, page: Page) -> None:
        """The masks' errors: bars if all have one number of `unit`, and otherwise curves."""
        counts = {count for curve in self.curves.values() for count in curve}
        if len(counts) == 1:
            (count,) = counts
            errors = {kind: curve[count] for kind, curve in self.curves.items() if curve}
            page.bars("curves", errors, f"relative error with {count} {self.unit}")
        elif counts:
            title = f"error against the number of {self.unit}"
            page.curves("curves", self.curves, title, self.unit, "relative error")
