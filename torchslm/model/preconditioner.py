"""An approximation M of the precision matrix that is cheap to invert."""

import torch
from torch import Tensor

from torchslm._tensors import add_all, flatten, inner, like, per_item, times, total
from torchslm.model.problem import Problem


class Preconditioner:
    """M ≈ Σ Bᵀ diag(weight) B over the problem's blocks, with one weight tensor for each.

    M is the exact diagonal if every operator can give its own, as matrices can. Otherwise it is
    circulant, from each block's spectrum and mean weight.
    """

    def __init__(self, problem: Problem, weights: list[Tensor]) -> None:
        self.space = space = problem.space
        pairs = list(zip(problem.blocks, weights, strict=True))
        parts = []
        for block, weight in pairs:
            diagonal = block.diagonal(weight)
            if diagonal is None:
                break
            parts.append(diagonal)
        self.is_circulant = len(parts) < len(pairs)
        if self.is_circulant:
            parts = [per_item(b.mean(w), space.ndim) * b.spectrum for b, w in pairs]
        values = space.expand(add_all(parts) + space.zeros().real)
        if self.is_circulant:
            largest = per_item(flatten(values, space.ndim).amax(-1), space.ndim)
            values = torch.where(values > 0, values, space.eps * largest)
        self._values = values.where(values > 0, 1)
        self._inverse = (1 / self._values).to(space.reference.dtype)
        self._phase = None
        if problem.phase is not None and self.is_circulant:
            self._phase = like(problem.phase, space.reference)
            self._unphase = self._phase.conj().resolve_conj()
        prior_share = add_all(parts[: len(problem.sites)]) / self._values
        # The norm of the prior's share of a random right-hand side from N(0, A). A residual that
        # is small beside it leaves an error that is small beside the posterior's width, even in
        # directions that the data do not see. One that is small beside Xᵀy/σ² need not.
        self.prior_norm = (space.components * total(prior_share, space.ndim)).sqrt()

    def __call__(self, r: Tensor) -> Tensor:
        """M⁻¹ r."""
        return self._multiply(self._inverse, r)

    def norm(self, r: Tensor) -> Tensor:
        """√(rᵀM⁻¹r) for each item."""
        return inner(r, self(r), self.space.ndim).clamp_min(0).sqrt()

    def root(self, x: Tensor) -> Tensor:
        """M^(1/2) x."""
        return self._multiply(self._values.sqrt(), x)

    def rounding(self, u: Tensor) -> Tensor:
        """The `norm` that a gradient has merely because `u` is rounded."""
        scaled = self.root(u)
        return 4 * self.space.eps * inner(scaled, scaled, self.space.ndim).sqrt()

    def log_det(self) -> Tensor:
        return self.space.components * total(self._values.log(), self.space.ndim)

    def _multiply(self, values: Tensor, x: Tensor) -> Tensor:
        if not self.is_circulant:
            return values * x
        shape, axes = self.space.shape, tuple(range(-self.space.ndim, 0))
        if not x.is_complex():
            spectrum = values[..., : shape[-1] // 2 + 1] * torch.fft.rfftn(x, dim=axes)
            return torch.fft.irfftn(spectrum, shape, axes)
        if self._phase is None:
            return torch.fft.ifftn(times(torch.fft.fftn(x, dim=axes), values), dim=axes)
        spectrum = times(torch.fft.fftn(self._phase * x, dim=axes), values)
        return torch.fft.ifftn(spectrum, dim=axes).mul_(self._unphase)
