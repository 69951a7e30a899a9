"""Sequential Bayesian experimental design."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import count, require_finite, require_positive
from torchslm._utils.tensors import as_float, as_tensor, like
from torchslm.callbacks import Callback, Round
from torchslm.design.candidates import as_candidates
from torchslm.design.scores import SCORES
from torchslm.model import SparseLinearModel
from torchslm.operators import LinearOperator, Stack
from torchslm.solvers import EP, DoubleLoop, Posterior
from torchslm.solvers.reporting import require_callbacks


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """The outcome of a design."""

    mask: Tensor
    """For each candidate, whether it is measured."""
    order: Tensor
    """The measured candidates, first to last. Each prefix is the design of that size."""
    converged: bool
    """Whether the inference behind every choice converged."""
    history: tuple[Round, ...] = field(repr=False)


class SequentialDesign:
    """Choose measurements one at a time, each by its score under the posterior so far.

    Args:
        model: the prior and any measurements already made; its operator may be None.
        y: the data of those measurements, or None. The items of a batch share one design.
        candidates: a list of operators, or one operator whose slices along `axis` are candidates.
        noise_std: the noise of new measurements; the model's by default.
        score: "information" is log|I + X A⁻¹ Xᵀ/σ²| for a candidate X, which is twice its gain in
            nats. "error" is the expected fall in ‖u − mean‖².
        solver: a `DoubleLoop` or an `EP`, which refits the posterior from a warm start. Its
            variances also give the scores.
        callbacks: told of every round.

    `run` drives the loop. An instrument can drive it instead, by `propose` and `observe`:

    >>> from torchslm import Term
    >>> from torchslm.operators import Identity
    >>> from torchslm.potentials import Gaussian
    >>> prior = SparseLinearModel(None, [Term(Identity(3), Gaussian([1.0, 0.1, 3.0]))], 0.5)
    >>> design = SequentialDesign(prior, None, Identity(3))
    >>> design.propose()
    1
    >>> design.observe(1, torch.tensor(7.0))
    >>> design.run(2, lambda index: torch.tensor(0.0)).order
    tensor([1, 0, 2])
    """

    def __init__(
        self,
        model: SparseLinearModel,
        y: Any,
        candidates: LinearOperator | Sequence[LinearOperator],
        *,
        axis: int = 0,
        noise_std: float | None = None,
        score: str = "information",
        solver: DoubleLoop | EP | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        if score not in SCORES:
            raise ValueError(f"unknown score {score!r}; choose from {', '.join(map(repr, SCORES))}")
        self._score = SCORES[score]
        self._model, self._y = model, None if y is None else as_float(y)
        self._candidates = as_candidates(candidates, axis)
        if self._candidates.in_shape != model.in_shape:
            raise ValueError(
                f"the candidates take shape {self._candidates.in_shape}, "
                f"but the model's unknown has {model.in_shape}"
            )
        noise = model.noise_std.detach() if noise_std is None else as_tensor(noise_std)
        if noise.numel() != 1:
            raise ValueError("new measurements need one noise level; pass a number as noise_std")
        require_positive(noise, "noise_std")
        self._noise_std = float(noise)
        self._solver = DoubleLoop(tol=1e-2) if solver is None else solver
        require_callbacks(callbacks)
        self._callbacks = callbacks
        self._data: dict[int, Tensor] = {}
        self._history: list[Round] = []
        self._posterior: Posterior | None = None
        self._scores: Tensor | None = None
        self._fitted = -1

    @property
    def posterior(self) -> Posterior:
        """The posterior given everything observed so far."""
        if self._posterior is None or self._fitted != len(self._data):
            model, y = self.problem()
            self._posterior = self._solver(model, y, init=self._posterior)
            self._fitted, self._scores = len(self._data), None
        return self._posterior

    def problem(self) -> tuple[SparseLinearModel, Tensor | None]:
        """The model and data that hold everything observed so far, for use with any solver."""
        base = self._model
        if not self._data:
            return base, self._y
        operator, y = self._candidates.assemble(self._data)
        noise_std = as_tensor(self._noise_std)
        if base.operator is not None and self._y is not None:
            stack = Stack([base.operator, operator])
            if base.noise_std.ndim or float(base.noise_std.detach()) != self._noise_std:
                pairs = zip((base.noise_std, noise_std), stack.operators, strict=True)
                noise_std = stack.join(
                    [like(level, y) * y.real.new_ones(op.out_shape) for level, op in pairs]
                )
            operator, y = stack, stack.join([self._y, like(y, self._y)])
        return SparseLinearModel(operator, list(base.terms), noise_std), y

    @torch.no_grad()
    def scores(self) -> Tensor:
        """Each candidate's score; −inf for those that are already measured."""
        covariance = self.posterior._covariance
        if self._scores is None:
            gain = self._score(covariance, self._candidates, self._noise_std)
            self._scores = gain.masked_fill(self._mask(gain.device), -torch.inf)
        return self._scores

    def propose(self) -> int:
        """The candidate to measure next."""
        self._require_left(1)
        return int(self.scores().argmax())

    def observe(self, index: int, measurement: Any) -> None:
        """Add the measurement of any candidate, proposed or not."""
        index = count(index, "a candidate's index", 0)
        if index >= self._candidates.count:
            raise ValueError(f"there is no candidate {index} among {self._candidates.count}")
        if index in self._data:
            raise ValueError(f"candidate {index} is already measured")
        measurement, shape = as_float(measurement), self._candidates.shape(index)
        batch = measurement.shape[: measurement.ndim - len(shape)]
        if self._posterior is not None:
            batch = self._posterior.converged_items.shape
            measurement = like(measurement, self._posterior.mean)
        if measurement.shape != (*batch, *shape):
            raise ValueError(
                f"the measurement has shape {tuple(measurement.shape)}, "
                f"but candidate {index} gives {(*batch, *shape)}"
            )
        require_finite(measurement, f"the measurement of candidate {index}")
        self._data[index] = measurement.detach().clone()

    def run(self, rounds: int, measure: Callable[[int], Any]) -> Plan:
        """Propose, call `measure` with the candidate's index, and observe, `rounds` times.

        If `measure` raises, the earlier rounds are kept and `run` can be called again.
        """
        self._require_left(count(rounds, "rounds", 0))
        total = len(self._history) + rounds
        for _ in range(rounds):
            started = time.perf_counter()
            choice = self.propose()
            scores, converged = self.scores(), self.posterior.converged
            self.observe(choice, measure(choice))
            record = Round(
                index=len(self._history),
                total=total,
                choice=choice,
                scores=scores,
                mask=self._mask(scores.device),
                converged=converged,
                seconds=time.perf_counter() - started,
            )
            self._history.append(record)
            for callback in self._callbacks:
                callback.on_round(record)
        device = next((y.device for y in self._data.values()), torch.device("cpu"))
        return Plan(
            mask=self._mask(device),
            order=torch.tensor(list(self._data), dtype=torch.long, device=device),
            converged=all(record.converged for record in self._history),
            history=tuple(self._history),
        )

    def _mask(self, device: torch.device) -> Tensor:
        flags = [index in self._data for index in range(self._candidates.count)]
        return torch.tensor(flags, device=device)

    def _require_left(self, needed: int) -> None:
        left = self._candidates.count - len(self._data)
        if needed > left:
            raise ValueError(f"{needed} more measurements were asked for, but {left} are left")
