"""What solvers and designs report as they run, and the base class that receives it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

__all__ = ["Callback", "Iteration", "Round", "Step"]


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One outer iteration of `DoubleLoop` or `EP`. Tensors have the batch's shape.

    The criterion is ``phi = log_det + h + data_fit + prior_fit``.
    """

    index: int
    phi: Tensor
    """The criterion that `DoubleLoop` minimises. For `EP` it is −2 log Z plus a constant."""
    log_det: Tensor
    """log|A|, found as `log_det_method` says."""
    h: Tensor
    """The potentials' own part of the criterion, h(γ)."""
    data_fit: Tensor
    """‖y − Xu‖²/σ²."""
    prior_fit: Tensor
    """sᵀΓ⁻¹s − 2bᵀs."""
    gamma_change: Tensor
    """What is left to converge; 0 at the solution.

    For `DoubleLoop` it is the root mean square change in log γ that the new variances call for, and
    for `EP` the mismatch of the moments.
    """
    newton_steps: int
    cg_steps: int
    """Conjugate-gradient steps of the inner loop."""
    variance_steps: int
    """Conjugate-gradient or Lanczos steps of the variance estimate."""
    seconds: float
    log_det_method: str


@dataclass(frozen=True, kw_only=True)
class Step:
    """One iteration of `MAP`, `ARD`, `Gibbs` or `learn`, or of a prior's search for an image."""

    index: int
    residual: Tensor
    """For each item, the figure that is compared with the solver's `tol`."""
    cg_steps: int
    """The conjugate-gradient steps that it took."""
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Round:
    """One choice of a sequential design."""

    index: int
    total: int
    """The number of rounds that the design will have at the end of this run."""
    choice: int
    """The candidate chosen; the first of them, where a round chooses many."""
    scores: Tensor
    """The score of each candidate before the choice; −inf for those already measured."""
    mask: Tensor
    """Which candidates are measured, this choice included."""
    converged: bool
    """Whether the inference behind the scores converged."""
    seconds: float
    error: float | None = None
    """The training slices' mean error, where a Cartesian MRI design fitted them for this choice."""
    expected_error: float | None = None
    """`LiveDesign.expected_error` after this choice; None in other designs."""


class Callback:
    """Receives the progress of solvers and designs.

    Override the methods that you need, and pass instances as ``callbacks=[...]``.
    """

    def on_iteration(self, iteration: Iteration, mean: Tensor, variance: Tensor) -> None:
        """After each outer iteration of `DoubleLoop` or `EP`, with the posterior so far."""

    def on_step(self, step: Step, estimate: Tensor) -> None:
        """After each iteration that a `Step` describes, with the estimate so far."""

    def on_round(self, round: Round) -> None:
        """After each round of a design."""

    def on_slices(self, indices: Sequence[int], total: int) -> None:
        """Before the slices `indices` of a stack are solved, of `total` for this process."""

    def on_image(self, image: Tensor, std: Tensor | None) -> None:
        """With each batch of finished MRI images: ``(slices, H, W)`` or ``(volumes, D, H, W)``."""

    def on_end(self) -> None:
        """When a solve is over."""

    def _on_result(self, result: Any) -> None:
        """With the whole `mri.Reconstruction`."""
