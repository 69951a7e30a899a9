"""Refusing work that cannot fit in memory."""

import math

from torchslm._utils.memory import device_bytes
from torchslm.model.space import Space


def require_memory(space: Space, numbers: int, what: str) -> None:
    """Raise if `numbers` reals for each item are more than the device has in all."""
    needed = numbers * math.prod(space.batch) * space.reference.real.element_size()
    available = device_bytes(space.reference.device)
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.0f} GB for {space.size:,} unknowns, and the "
            f"device has {available / 2**30:,.0f} GB; use Sampling()"
        )
