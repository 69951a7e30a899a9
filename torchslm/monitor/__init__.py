"""Callbacks that show how a solve or a design is going."""

from torchslm.monitor.progress import ProgressBar
from torchslm.monitor.tensorboard import TensorBoard

__all__ = ["ProgressBar", "TensorBoard"]
