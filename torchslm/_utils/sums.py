"""Sums by index that give the same bits on every run."""

from torch import Tensor


def summed_at(values: Tensor, places: Tensor, size: int) -> Tensor:
    """Add the entries of the last axis of `values` into their `places` on one of length `size`.

    On CUDA `index_add` adds in whatever order its threads arrive, and `index_put` sorts first. On a
    CPU it is `index_put` whose order varies.
    """
    places = places.to(values.device)
    if values.device.type == "cpu":
        return values.new_zeros(*values.shape[:-1], size).index_add(-1, places, values)
    sums = values.new_zeros(size, *values.shape[:-1])
    return sums.index_put((places,), values.movedim(-1, 0), accumulate=True).movedim(0, -1)
