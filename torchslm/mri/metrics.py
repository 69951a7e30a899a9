"""How far an image is from the truth."""

from typing import Any

from torch import Tensor

from torchslm._tensors import as_float, like


def error(image: Any, truth: Any) -> Tensor:
    """‖|image| − |truth|‖ / ‖truth‖ over the last two axes."""
    image = as_float(image)
    truth = like(as_float(truth), image).abs()
    if image.shape[-2:] != truth.shape[-2:]:
        raise ValueError(f"the image is {tuple(image.shape)}, but the truth {tuple(truth.shape)}")
    return (image.abs() - truth).norm(dim=(-2, -1)) / truth.norm(dim=(-2, -1))


def foreground(image: Tensor) -> Tensor:
    """The pixels above 15% of their slice's 99th percentile."""
    size = image.abs()
    return size > 0.15 * size.flatten(-2).quantile(0.99, dim=-1)[..., None, None]
