"""The alternating direction method of multipliers, for penalties that may have a kink."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor

from torchslm._tensors import add_all, choose, inner, ratio
from torchslm.callbacks import Step
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.solvers.split import NonNegativeSplit, Split

_CG_TOL = 0.3
_MAX_CG_STEPS = 50


class ADMM:
    """Minimises ‖y − Xu‖²/(2σ²) + Σ penalties. It keeps its state, so a second run starts warm.

    With a `force`, the first part is ‖Xu‖²/(2σ²) − ⟨force, u⟩ instead.
    """

    def __init__(
        self, problem: Problem, splits: list[Split], u: Tensor, force: Tensor | None = None
    ) -> None:
        self.problem, self.splits, self.u, self.force = problem, splits, u, force
        self.estimate = u
        self.residual = problem.space.for_items(torch.inf)

    def run(self, tol: Tensor | float, max_iter: int) -> Iterator[Step]:
        """Iterate until all items have converged. `estimate` holds each as it was at that point."""
        problem, splits = self.problem, self.splits
        convex = [split for split in splits if split.is_convex]
        others = [split for split in splits if not split.is_convex]
        everything, done = problem.space.for_items(True), problem.space.for_items(False)
        movement = problem.space.for_items(1.0 if others else 0.0)
        precision, floor = self._precision()
        next_rebalance = 10
        for index in range(max_iter):
            started = time.perf_counter()
            gradient = self._data_gradient() + add_all(s.update(self.u) for s in splits)
            solution = precision.solve(gradient, rtol=_CG_TOL, max_iter=_MAX_CG_STEPS)
            pull = add_all(split.energy(split.w) for split in splits)
            if self.force is not None:
                # The penalties of such a problem may well not pull at all.
                pull = pull.maximum((precision.preconditioner.norm(self.force) / 3).square())
            residual = self._residual(solution.initial_norm, pull, floor)
            for split in convex:
                split.refit(everything)
            if others:
                # Solving each convex bound well before moving it keeps the descent stable.
                due = residual <= (movement / 10).clamp_min(tol)
                moved = ratio(add_all(split.refit(due) for split in others), pull).sqrt()
                movement = torch.where(due, moved, movement)
                residual = torch.where(due, residual.maximum(moved), residual.maximum(movement))

            self.residual = torch.where(done, self.residual, residual)
            arrived = ~done & (~(residual > tol) | (index + 1 == max_iter))
            if bool(arrived.any()):
                self.estimate = choose(arrived, self._polished(), self.estimate)
                done = done | arrived
            self.u = self.u - solution.value
            if index + 1 == next_rebalance:
                next_rebalance += max(10, next_rebalance // 4)
                for split in splits:
                    split.rebalance(tol)
                precision, floor = self._precision()
            seconds = time.perf_counter() - started
            yield Step(
                index=index, residual=self.residual, cg_steps=solution.steps, seconds=seconds
            )
            if bool(done.all()):
                return

    def _data_gradient(self) -> Tensor:
        if self.force is None:
            return self.problem.data_gradient(self.u)
        return self.problem.data_normal(self.u) - self.force

    def _precision(self) -> tuple[Precision, Tensor]:
        """The matrix of the step in u, and the size of rounding errors in its norm."""
        space = self.problem.space
        precision = Precision(self.problem, [s.site.per_item(s.rho) for s in self.splits])
        scaled = precision.preconditioner.root(self.u)
        return precision, 4 * space.eps * inner(scaled, scaled, space.ndim).sqrt()

    def _residual(self, gradient_norm: Tensor, pull: Tensor, floor: Tensor) -> Tensor:
        """The larger of ‖s − z‖ beside ‖s‖, and the gradient beside the penalties' pull."""
        gap = add_all(split.energy(split.gap) for split in self.splits).sqrt()
        size = add_all(split.energy(split.s) for split in self.splits).maximum(pull).sqrt()
        primal = torch.where(gap <= floor, 0, gap / size)
        dual = torch.where(gradient_norm <= floor, 0, gradient_norm / pull.sqrt())
        return primal.maximum(dual)

    def _polished(self) -> Tensor:
        """u with the zeros of z made exact, where a term's rows are orthonormal."""
        u = self.u
        for split in self.splits:
            block = split.site.block
            if isinstance(split, NonNegativeSplit):
                u = u.real.clamp_min(0).to(u.dtype).where(split.z != 0, 0)
            elif block.has_orthonormal_rows:
                u = u - block.adjoint(split.coefficients(u).where(split.z == 0, 0))
        return u
