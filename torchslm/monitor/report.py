"""The one-page report of the commands."""

from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

Curve = dict[int, float]
# In inches: a panel's cell, the picture within it, and the room for the page's title.
_WIDTH, _HEIGHT, _SIDE, _HEAD = 4.6, 4.1, 3.6, 0.55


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
        page = _Page(rows, f"{self.title}\n{self.note}".strip())
        magnitude, share = self.image.abs(), float(self.mask.float().mean())
        page.picture("image", magnitude, "image", "gray")
        page.picture("std", self.std, "standard deviation", "viridis")
        page.picture("mask", self.mask, f"mask ({share:.0%} of k-space)", "gray")
        if self.truth is not None:
            error = (magnitude - self.truth.abs()).abs()
            relative = float(error.norm() / self.truth.norm())
            page.picture("error", error, f"absolute error (relative: {relative:.3f})", "magma")
            if self.curves:
                page.plot("curves", self.curves, self.unit)
        page.save(path)


class _Page:
    """Named panels at fixed places. A layout engine would take longer than all the drawing."""

    def __init__(self, rows: list[list[str]], title: str) -> None:
        self.width, self.height = _WIDTH * len(rows[0]), _HEIGHT * len(rows) + _HEAD
        self.figure = Figure(figsize=(self.width, self.height), dpi=100)
        self.figure.suptitle(title, y=1 - 0.08 / self.height, parse_math=False)
        self.corners = {
            name: (_WIDTH * column + 0.15, _HEIGHT * up + 0.15)
            for up, row in enumerate(reversed(rows))
            for column, name in enumerate(row)
        }

    def picture(self, name: str, values: Tensor, title: str, colours: str) -> None:
        """With a colour bar unless it is a mask. The brightest 0.5% of the pixels saturate."""
        is_mask = name == "mask"
        top = 1 if is_mask else float(values.flatten().quantile(0.995))
        axes = self._axes(name, 0, 0, _SIDE, _SIDE)
        shown = axes.imshow(values.cpu().numpy(), cmap=colours, vmin=0, vmax=top)
        axes.set_title(title, y=1)
        axes.set(xticks=[], yticks=[])
        if not is_mask:
            self.figure.colorbar(shown, self._axes(name, _SIDE + 0.1, 0.3, 0.15, _SIDE - 0.6))

    def plot(self, name: str, curves: dict[str, Curve], unit: str) -> None:
        """Two cells wide: the curves, or bars if all masks have one number of `unit`."""
        counts = {count for curve in curves.values() for count in curve}
        if len(counts) == 1:
            (count,) = counts
            errors = {kind: curve[count] for kind, curve in curves.items() if curve}
            axes = self._axes(name, 1.1, 0.35, 2 * _WIDTH - 1.5, _SIDE - 0.35)
            colours = ["black" if kind == next(iter(curves)) else "silver" for kind in errors]
            bars = axes.barh(list(errors), list(errors.values()), color=colours)
            axes.bar_label(bars, fmt="%.3f", padding=4)
            axes.set_title(f"relative error with {count} {unit}", y=1)
            axes.margins(x=0.08)
            axes.invert_yaxis()
            return
        axes = self._axes(name, 0.5, 0.35, 2 * _WIDTH - 0.9, _SIDE - 0.35)
        for index, (kind, curve) in enumerate(curves.items()):
            style = {"color": "black", "linewidth": 2.5, "zorder": 3} if index == 0 else {}
            axes.plot(list(curve), list(curve.values()), marker="o", label=kind, **style)  # type: ignore[arg-type]
        axes.set_title(f"error against the number of {unit}", y=1)
        axes.set(xlabel=unit, ylabel="relative error")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        axes.legend()

    def save(self, path: Path) -> None:
        FigureCanvasAgg(self.figure).print_png(path, pil_kwargs={"compress_level": 3})

    def _axes(self, name: str, right: float, up: float, width: float, height: float) -> Axes:
        """Axes of this size in inches, this far from the lower left corner of a panel."""
        x, y = self.corners[name]
        across, along = self.width, self.height
        box = (x + right) / across, (y + up) / along, width / across, height / along
        return self.figure.add_axes(box)
