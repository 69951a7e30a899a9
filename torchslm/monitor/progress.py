"""Progress bars."""

from collections.abc import Sequence

from torch import Tensor
from tqdm import tqdm

from torchslm.callbacks import Callback, Iteration, Round, Step


def progress(
    description: str, total: int | None, unit: str, initial: int = 0, hidden: bool = False
) -> tqdm:
    """A bar on standard error, which stays silent unless that is a terminal."""
    return tqdm(
        desc=description,
        total=total,
        initial=initial,
        unit=f" {unit}",
        disable=hidden or None,
        leave=False,
    )


class ProgressBar(Callback):
    """Shows iterations, slices or a design's rounds, if standard error is a terminal."""

    def __init__(self) -> None:
        self._solve: tqdm | None = None
        self._design: tqdm | None = None
        self._started = 0
        self._last: Sequence[int] = ()
        self._slices = ""

    def on_iteration(self, iteration: Iteration, mean: Tensor, variance: Tensor) -> None:
        self._advance("inference", "change in gamma", iteration.gamma_change)

    def on_step(self, step: Step, estimate: Tensor) -> None:
        self._advance("estimate", "residual", step.residual)

    def on_round(self, round: Round) -> None:
        if self._design is None:
            self._design = progress("design", round.total, "rounds", round.index)
        self._design.set_postfix_str(f"chose {round.choice}", refresh=False)
        self._design.update()
        if round.index + 1 == round.total:
            self._design.close()
            self._design = None

    def on_slices(self, indices: Sequence[int], total: int) -> None:
        # A batch that did not fit in memory starts again with fewer slices.
        is_again = len(indices) < len(self._last) and indices[0] == self._last[0]
        self._started = (self._started - is_again * len(self._last)) % total + len(indices)
        self._last = indices
        self._slices = f"slice {self._started} of {total}, "

    def on_end(self) -> None:
        if self._solve is not None:
            self._solve.close()
            self._solve = None

    def _advance(self, description: str, name: str, value: Tensor) -> None:
        if self._design is not None:
            return
        if self._solve is None:
            self._solve = progress(self._slices + description, None, "iterations")
        if not self._solve.disable:
            self._solve.set_postfix_str(f"{name} {float(value.max()):.2g}", refresh=False)
        self._solve.update()
