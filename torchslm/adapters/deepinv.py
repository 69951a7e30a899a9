"""deepinv's physics as our operators, and our layer and masks in deepinv."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import as_shape
from torchslm._utils.extras import optional
from torchslm._utils.tensors import Shape, as_complex, as_float, as_tensor, batch_of
from torchslm.nn import Reconstruction
from torchslm.operators import LinearOperator
from torchslm.operators.base import reference_tensor

__all__ = ["Operator", "Reconstructor", "to_mask"]

_deepinv: Any = optional("deepinv", "deepinv")


def to_mask(mask: Any, shape: Sequence[int]) -> Tensor:
    """One of our masks as deepinv's ``(1, 2, *shape)``, for images of `shape`."""
    mask, shape = as_tensor(mask), as_shape(shape)
    try:
        return mask.expand(shape).expand(1, 2, *shape).float().contiguous()
    except RuntimeError:
        raise ValueError(f"a mask of shape {tuple(mask.shape)} does not fit {shape}") from None


class Operator(LinearOperator):
    """deepinv's linear `physics` as one of our operators, on one item of `in_shape`.

    With `is_complex`, as in MRI, deepinv's two channels are the parts of a complex number, and
    `in_shape` is ``(H, W)``. Otherwise it is ``(channels, H, W)``. `from_deepinv` converts data.
    Physics with a mask for each item makes the last batch axis its own.
    """

    def __init__(self, physics: Any, in_shape: Sequence[int], *, is_complex: bool = True) -> None:
        if not isinstance(physics, _deepinv.physics.LinearPhysics):
            raise TypeError(f"expected deepinv's LinearPhysics, got {type(physics).__name__}")
        channels = (2,) if is_complex else ()
        response = physics.A(reference_tensor(physics).new_zeros(1, *channels, *as_shape(in_shape)))
        super().__init__(in_shape, response.shape[1 + is_complex :])
        self.physics, self.is_complex, self._items = physics, is_complex, len(response)

    def forward(self, x: Tensor) -> Tensor:
        self._check_input(x)
        return self._call(self.physics.A, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_output(y)
        return self._call(self.physics.A_adjoint, y, self.out_shape, self.in_shape)

    def from_deepinv(self, x: Tensor) -> Tensor:
        """A batch of deepinv's images or measurements, laid out as this operator takes them."""
        return _joined(x) if self.is_complex else x

    def to_deepinv(self, x: Tensor) -> Tensor:
        """The inverse of `from_deepinv`."""
        return _channels(x) if self.is_complex else x

    def _call(self, apply: Callable, x: Tensor, source: Shape, target: Shape) -> Tensor:
        batch = batch_of(x, len(source))
        if self._items == 1:
            groups = x.reshape(1, -1, *source)
        else:
            batch = torch.broadcast_shapes(batch, (self._items,))
            groups = x.expand(*batch, *source).reshape(-1, self._items, *source)
        results = [self.from_deepinv(apply(self.to_deepinv(group))) for group in groups]
        return torch.stack(results).reshape(*batch, *target)


class Reconstructor(_deepinv.models.Reconstructor):
    """A `Reconstruction` layer as ``model(y, physics)``, for 2-D `MRI` and `MultiCoilMRI` physics.

    The noise level is that of the physics if it has Gaussian noise, and is otherwise estimated.
    """

    def __init__(self, layer: Reconstruction | None = None) -> None:
        super().__init__()
        self.layer = Reconstruction() if layer is None else layer

    def forward(self, y: Tensor, physics: Any, **_: Any) -> Tensor:
        """The image, ``(B, 2, H, W)``."""
        return self.with_std(y, physics)[0]

    def with_std(self, y: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
        """The image, and the std of its magnitude as ``(B, 1, H, W)``."""
        kinds = (_deepinv.physics.MRI, _deepinv.physics.MultiCoilMRI)
        if type(physics) not in kinds or physics.three_d:
            raise TypeError(
                f"expected 2-D MRI or MultiCoilMRI physics, got {type(physics).__name__}; "
                "for other physics, build a SparseLinearModel on Operator(physics, shape)"
            )
        kspace, noise, noise_std = _joined(y), physics.noise_model, None
        if isinstance(noise, _deepinv.physics.GaussianNoise) and bool((noise.sigma > 0).all()):
            noise_std = noise.sigma
        image, std = self.layer(
            kspace if kspace.ndim == 4 else kspace[:, None],
            physics.mask[:, :1],
            getattr(physics, "coil_maps", None),
            noise_std,
        )
        return _channels(image), std[:, None]


def _joined(x: Tensor) -> Tensor:
    if x.ndim < 3 or x.shape[1] != 2:
        raise ValueError(f"expected real and imaginary parts on axis 1, got shape {tuple(x.shape)}")
    return torch.complex(*as_float(x).unbind(1))


def _channels(x: Tensor) -> Tensor:
    return torch.view_as_real(as_complex(x).resolve_conj()).movedim(-1, 1)
