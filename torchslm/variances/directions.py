"""The leading eigenvectors of a covariance."""

import numpy as np
import scipy
import torch
from torch import Tensor

from torchslm._utils.checks import count
from torchslm._utils.tensors import as_tensor, like, seeded, white_noise
from torchslm.variances.base import Covariance


def leading_directions(covariance: Covariance, number: int) -> tuple[Tensor, Tensor]:
    """The largest variances and their unit vectors, by ARPACK on products with A⁻¹."""
    space = covariance.space
    if any(size > 1 for size in space.batch):
        raise ValueError("directions are found for one problem at a time, not for a batch")
    if count(number, "count") >= space.size:
        raise ValueError(f"count must be below the {space.size} real dimensions of the unknown")

    def from_host(x: np.ndarray) -> Tensor:
        vectors = space.from_pairs(like(as_tensor(x), space.reference))
        return vectors.reshape(space.shared(len(x)))

    # ARPACK's tolerance turns absolute for small eigenvalues.
    unit = float(covariance.diagonal.mean())

    def product(x: np.ndarray) -> np.ndarray:
        result = space.to_pairs(covariance.solve(from_host(x.reshape(1, -1))))
        return result.flatten().cpu().double().numpy() / unit

    start = white_noise((space.size,), as_tensor(0.0), seeded(0)).numpy()
    inverse = scipy.sparse.linalg.LinearOperator(
        (space.size, space.size), product, dtype=np.float64
    )
    values, vectors = scipy.sparse.linalg.eigsh(inverse, number, v0=start, tol=space.eps**0.4)
    values = like(as_tensor(values * unit), space.reference)
    return torch.flip(values, [0]), torch.flip(from_host(vectors.T), [0])
