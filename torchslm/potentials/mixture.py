"""Positive mixtures of potentials."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._utils.checks import require_positive
from torchslm._utils.tensors import like
from torchslm.potentials.base import Potential
from torchslm.potentials.bounds import Width
from torchslm.potentials.tilted import Cavity, Tilted


class Mixture(Potential):
    """t(s) = Σ weightₗ · tₗ(s), for even components tₗ, which are not normalised.

    `weights` holds one positive number for each component, and defaults to equal ones that add up
    to one.

    >>> from torchslm.potentials import Gaussian
    >>> Mixture([Gaussian(10.0), Gaussian(0.1)], [0.9, 0.1])(torch.tensor([1.0]))
    tensor([2.3076])
    """

    weights: Tensor

    def __init__(self, components: Sequence[Potential], weights: Any = None) -> None:
        super().__init__()
        if not components or not all(isinstance(c, Potential) for c in components):
            raise TypeError("a mixture needs a list of one or more potentials")
        count = len(components)
        self.components: Any = nn.ModuleList(components)
        self._store("weights", [1 / count] * count if weights is None else weights)
        if self.weights.shape != (count,):
            raise ValueError(f"{count} components need {count} weights, got {self.weights.shape}")
        self._check()

    def forward(self, s: Tensor) -> Tensor:
        return -self._weighted(-component(s) for component in self.components).logsumexp(-1)

    def g(self, x: Tensor) -> Tensor:
        return self._weighted(component.g(x) for component in self.components).logsumexp(-1)

    def _check(self) -> None:
        require_positive(self.weights, "each weight of a Mixture")
        for component in self.components:
            component._check()
            if component._tilt(self.weights.new_zeros((), dtype=torch.float32)) is not None:
                raise ValueError(f"a Mixture takes even potentials, not {type(component).__name__}")

    def _weighted(self, logs: Iterable[Tensor]) -> Tensor:
        stacked = _stack(logs)
        return stacked + like(self.weights, stacked).log()

    def _width(self, x: Tensor) -> Width:
        share = self._weighted(component.g(x) for component in self.components).softmax(-1)
        widths = [component._width(x) for component in self.components]
        precisions, slopes = _stack(1 / w.gamma for w in widths), _stack(w.slope for w in widths)
        precision = (share * precisions).sum(-1)
        relative = precisions / precision[..., None]
        spread = (share * (relative - 1) * (relative - 1)).sum(-1)
        return Width(1 / precision, (share * relative * slopes).sum(-1) + precision * spread / 2, x)

    def _tilted(self, cavity: Cavity, is_scalar: bool) -> Tilted | None:
        """A mixture of the components' tilted densities, unless it is raised to a fraction."""
        each = [component._tilted(cavity, is_scalar) for component in self.components]
        parts = [part for part in each if part is not None]
        if cavity.fraction != 1 or len(parts) < len(each):
            return None
        logs = self._weighted(part.log_mean for part in parts)
        _, means, variances, forces, weights = map(_stack, zip(*parts, strict=True))
        share = logs.softmax(-1)
        mean, force = (share * means).sum(-1), (share * forces).sum(-1)
        apart = (means - mean[..., None]) / cavity.size[..., None]
        variance = (share * (variances + apart * (means - mean[..., None]))).sum(-1)
        product = (share * (weights * variances + apart * (forces - force[..., None]))).sum(-1)
        return Tilted(logs.logsumexp(-1), mean, variance, force, product / variance)

    def _is_log_concave(self, typical: Tensor) -> bool:
        """Mixtures rarely are, and components on distant scales would escape a numerical check."""
        each = [component._is_log_concave(typical) for component in self.components]
        return each == [True]


def _stack(parts: Iterable[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), dim=-1)
