"""Clocks and tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from statistics import median

import torch
from torch import Tensor


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(job: Callable[[], object]) -> float:
    started = now()
    job()
    return now() - started


def typical(job: Callable[[], object], runs: int = 3) -> float:
    return median(seconds(job) for _ in range(runs))


def std_error(std: Tensor, reference: Tensor) -> float:
    """The median relative error over the pixels."""
    return float((std / reference - 1).abs().median())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
