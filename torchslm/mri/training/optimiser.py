"""Muon (Jordan et al., 2024) for convolutions, with Adam for the other parameters."""

import torch
from torch import Tensor, nn


class Optimiser:
    """`torch.optim.Muon` takes no kernels, and works in bfloat16, which is slow on most CPUs."""

    def __init__(self, network: nn.Module) -> None:
        self._kernels = [p for p in network.parameters() if p.ndim == 4]
        self._momenta = [torch.zeros_like(kernel) for kernel in self._kernels]
        others = [p for p in network.parameters() if p.ndim != 4]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move each kernel by about `rate` in spectral norm, and clear the gradients."""
        for kernel, momentum in zip(self._kernels, self._momenta, strict=True):
            if kernel.grad is not None:
                momentum.lerp_(kernel.grad, 0.08)
                step = _orthogonalised(kernel.grad.lerp(momentum, 0.92).flatten(1))
                kernel.mul_(1 - 0.02 * rate).sub_(step.reshape(kernel.shape), alpha=rate)
                kernel.grad = None
        self._adam.param_groups[0]["lr"] = rate / 2
        self._adam.step()
        self._adam.zero_grad()

    def state_dict(self) -> dict:
        return {"momenta": self._momenta, "adam": self._adam.state_dict()}

    def load_state_dict(self, state: dict) -> None:
        for momentum, stored in zip(self._momenta, state["momenta"], strict=True):
            momentum.copy_(stored)
        self._adam.load_state_dict(state["adam"])


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values near 1, by Newton–Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-20)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x
