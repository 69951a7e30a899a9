"""Products with a sparse matrix and its transpose."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchslm._module import Module
from torchslm._tensors import from_pairs, to_pairs


class SparsePattern(Module):
    """Where the entries of a sparse matrix lie, compressed both by row and by column.

    The product is `embedding_bag`. Unlike torch's sparse layouts it takes plain tensors, so it
    casts, copies and differentiates like any other operation on every device.
    """

    columns: Tensor
    row_starts: Tensor
    column_order: Tensor
    rows: Tensor
    column_starts: Tensor

    def __init__(self, indices: Tensor, height: int, width: int) -> None:
        """`indices` is ``(2, entries)``, sorted by row."""
        super().__init__()
        rows, columns = indices
        order = columns.argsort(stable=True)
        self._store("columns", columns.contiguous())
        self._store("row_starts", _starts(rows, height))
        self._store("column_order", order)
        self._store("rows", rows[order])
        self._store("column_starts", _starts(columns[order], width))

    def places(self) -> list[Tensor]:
        """The row and the column of each entry, in the order of the values."""
        return [self.rows[self.column_order.argsort()], self.columns]

    def multiply(self, values: Tensor, x: Tensor, *, transpose: bool) -> Tensor:
        """Apply the matrix with these `values`, or its transpose, along the last axis of `x`."""
        if values.is_complex():
            real = self.multiply(values.real, x, transpose=transpose)
            return real + 1j * self.multiply(values.imag, x, transpose=transpose)
        index, starts = self.columns, self.row_starts
        if transpose:
            index, starts = self.rows, self.column_starts
            values = values.index_select(0, self.column_order.to(x.device))
        batch = x.shape[:-1]
        table = to_pairs(x.reshape(math.prod(batch), x.shape[-1]).mT.contiguous(), 1)
        sums = embedding_bag(
            index.to(x.device),
            table,
            starts.to(x.device),
            mode="sum",
            per_sample_weights=values.resolve_neg().contiguous(),
        )
        return from_pairs(sums, (math.prod(batch),), x.dtype).mT.reshape(*batch, len(starts))


def _starts(sorted_index: Tensor, size: int) -> Tensor:
    return torch.searchsorted(
        sorted_index.contiguous(), torch.arange(size, device=sorted_index.device)
    )
