"""Which coefficients share a potential."""

from numbers import Integral
from typing import Any

from torch import Tensor

from torchslm._utils.checks import as_axis
from torchslm._utils.module import Module
from torchslm._utils.sums import summed_at
from torchslm._utils.tensors import Shape, as_tensor, flatten


class Grouping(Module):
    """Moves values between coefficients and their groups. `shape` is the shape of the groups."""

    labels: Tensor | None

    def __init__(self, groups: Any, coefficients: Shape) -> None:
        super().__init__()
        self.coefficients, self.shape = coefficients, coefficients
        self.axis: int | None = None
        labels = None
        if isinstance(groups, Integral):
            self.axis = as_axis(int(groups), coefficients)
            sizes = list(coefficients)
            del sizes[self.axis]
            self.shape = tuple(sizes)
        elif groups is not None:
            labels = as_tensor(groups)
            if labels.is_floating_point() or labels.is_complex() or labels.shape != coefficients:
                raise ValueError(
                    f"groups must be an axis, or integer labels of shape {coefficients}; "
                    f"got {labels.dtype} of shape {tuple(labels.shape)}"
                )
            distinct, labels = labels.flatten().unique(return_inverse=True)
            self.shape = (len(distinct),)
        self._store("labels", labels)

    @property
    def trivial(self) -> bool:
        return self.axis is None and self.labels is None

    def sum(self, values: Tensor) -> Tensor:
        """Add up each group's values."""
        if self.labels is None:
            return values if self.axis is None else values.sum(self.axis)
        values = flatten(values, len(self.coefficients))
        return summed_at(values, self.labels, *self.shape)

    def spread(self, values: Tensor) -> Tensor:
        """Give each coefficient its group's value, in a shape that broadcasts."""
        if self.labels is None:
            return values if self.axis is None else values.unsqueeze(self.axis)
        if values.shape[-1] == 1:
            return values.reshape(*values.shape[:-1], *(1,) * len(self.coefficients))
        spread = values.index_select(-1, self.labels.to(values.device))
        return spread.unflatten(-1, self.coefficients)
