"""Products with a sparse matrix and its transpose."""

import math

import torch
from torch import Tensor

from torchslm._utils.module import Module
from torchslm._utils.tensors import from_pairs, per_item, to_pairs
from torchslm._utils.tracing import is_transformed

# How many entries `plain_product` takes at a time, which bounds its memory.
_CHUNK = 2**20


class SparsePattern(Module):
    """Where the entries of a sparse matrix lie, compressed both by row and by column.

    The product is `embedding_bag`. Unlike torch's sparse layouts it takes plain tensors, so it
    casts, copies and differentiates like any other operation on every device. It has no rules for
    `vmap` or forward mode, which get `plain_product`.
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
            values = values.resolve_conj()
            real = self.multiply(values.real, x, transpose=transpose)
            return real + 1j * self.multiply(values.imag, x, transpose=transpose)
        if is_transformed(x):
            rows, columns, size = self.rows, self.columns[self.column_order], len(self.row_starts)
            values = values.index_select(0, self.column_order.to(x.device))
            if transpose:
                rows, columns, size = columns, rows, len(self.column_starts)
            return plain_product(values, rows, columns, size, x, -1)
        index, starts = self.columns, self.row_starts
        if transpose:
            index, starts = self.rows, self.column_starts
            values = values.index_select(0, self.column_order.to(x.device))
        batch = x.shape[:-1]
        table = to_pairs(x.reshape(math.prod(batch), x.shape[-1]).mT.contiguous(), 1)
        sums, *_ = torch.embedding_bag(
            table,
            index.to(x.device),
            starts.to(x.device),
            per_sample_weights=values.resolve_neg().contiguous(),
        )
        return from_pairs(sums, (math.prod(batch),), x.dtype).mT.reshape(*batch, starts.shape[0])


def plain_product(
    values: Tensor, rows: Tensor, columns: Tensor, height: int, x: Tensor, axis: int
) -> Tensor:
    """A real sparse matrix times `x` along a negative `axis`, in a form that transforms take."""
    sizes = list(x.shape)
    sizes[axis] = height
    y = x.new_zeros(sizes)
    chunks = (t.to(x.device).split(_CHUNK) for t in (values, rows, columns))
    for weights, targets, sources in zip(*chunks, strict=True):
        y = y.index_add(axis, targets, per_item(weights, -axis - 1) * x.index_select(axis, sources))
    return y


def _starts(sorted_index: Tensor, size: int) -> Tensor:
    return torch.searchsorted(
        sorted_index.contiguous(), torch.arange(size, device=sorted_index.device)
    )
