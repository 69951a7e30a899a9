"""The data-consistency step of unrolled networks."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchslm._autocast import full_precision
from torchslm._checks import ConvergenceWarning, count, tolerance
from torchslm._module import Module
from torchslm._tensors import like
from torchslm.linalg.cg import conjugate_gradients
from torchslm.nn.measurements import Measurements
from torchslm.solvers.gradients.implicit import attach


class DataConsistency(Module):
    """argmin ‖mask · (F(maps · u) − kspace)‖² + weight · ‖u − image‖², with a learned `weight`.

    It solves by conjugate gradients, and its backward pass is one more such solve. Layouts are
    those of `Reconstruction`.

    >>> kspace, mask = torch.ones(1, 4, 4, dtype=torch.cfloat), torch.ones(4)
    >>> DataConsistency(1.0)(torch.zeros(4, 4), kspace, mask).abs().max().item()
    2.0
    """

    def __init__(self, weight: float = 0.05, *, tol: float = 1e-4, max_iter: int = 200) -> None:
        super().__init__()
        if not 0 < weight < math.inf:
            raise ValueError(f"weight must be positive and finite, got {weight}")
        self.log_weight = nn.Parameter(torch.tensor(math.log(weight)))
        self.tol, self.max_iter = tolerance(tol), count(max_iter, "max_iter")

    @full_precision()
    def forward(self, image: Any, kspace: Any, mask: Any = None, maps: Any = None) -> Tensor:
        data = Measurements.of(kspace, mask)
        start, encoding = data.image(image, "the image"), data.encoding(data.maps(maps))
        weight, tol, max_iter = like(self.log_weight, start).exp(), self.tol, self.max_iter

        @torch.no_grad()
        def solve(rhs: Tensor) -> Tensor:
            scale = rhs.abs().amax((-2, -1), keepdim=True)
            scale = scale.where(scale > 0, 1)
            solution = conjugate_gradients(
                lambda u: encoding.normal(u) + weight * u,
                rhs / scale,
                2,
                precondition=lambda r: r,
                rtol=tol,
                max_iter=max_iter,
            )
            if not bool(solution.converged.all()):
                message = f"DataConsistency did not converge in {max_iter} steps; raise max_iter"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return scale * solution.value

        with torch.no_grad():
            u = start + solve(encoding.adjoint(data.y - encoding(start)))
        if torch.is_grad_enabled():
            force = encoding.adjoint(encoding(u) - data.y) + weight * (u - start)
            (u,) = attach([u], [force], lambda cotangent: [-solve(cotangent)])
        has_channel = image.ndim - (data.in_pairs and image.shape[-1] == 2) > u.ndim
        return data.output(u.unsqueeze(-3) if has_channel else u)
