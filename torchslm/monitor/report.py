"""The one-page report of the commands."""

from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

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
        columns = 3 if self.truth is None or self.curves else 2
        rows = 1 if self.truth is None else 2
        figure = Figure(figsize=(4.6 * columns, 4.1 * rows + 0.3), layout="constrained")
        figure.suptitle(f"{self.title}\n{self.note}".strip(), parse_math=False)
        magnitude = self.image.abs()
        brightest, widest = _upper(magnitude), _upper(self.std)
        if self.truth is None:
            panels = figure.subplot_mosaic([["image", "std", "mask"]])
        else:
            panels = figure.subplot_mosaic(
                [["image", "std", "error"], ["mask", "curves", "curves"]]
                if self.curves
                else [["image", "std"], ["mask", "error"]]
            )
            error = (magnitude - self.truth.abs()).abs()
            relative = float(error.norm() / self.truth.norm())
            _show(panels["error"], error, f"absolute error (relative: {relative:.3f})", "magma")
        _show(panels["image"], magnitude, "image", "gray", brightest)
        _show(panels["std"], self.std, "standard deviation", "viridis", widest)
        share = float(self.mask.float().mean())
        panels["mask"].imshow(self.mask.cpu().numpy(), cmap="gray", vmin=0, vmax=1)
        panels["mask"].set(title=f"mask ({share:.0%} of k-space)", xticks=[], yticks=[])
        if "curves" in panels:
            _plot(panels["curves"], self.curves, self.unit)
        figure.savefig(path, dpi=100)


def _upper(values: Tensor) -> float:
    return float(values.flatten().quantile(0.995))


def _show(axes: Axes, values: Tensor, title: str, colours: str, top: float | None = None) -> None:
    shown = axes.imshow(values.cpu().numpy(), cmap=colours, vmin=0, vmax=top or _upper(values))
    axes.set(title=title, xticks=[], yticks=[])
    axes.figure.colorbar(shown, ax=axes, shrink=0.85)


def _plot(axes: Axes, curves: dict[str, Curve], unit: str) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        style = {"color": "black", "linewidth": 2.5, "zorder": 3} if index == 0 else {}
        axes.plot(list(curve), list(curve.values()), marker="o", label=name, **style)  # type: ignore[arg-type]
    axes.set(title=f"error against the number of {unit}", xlabel=unit, ylabel="relative error")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
