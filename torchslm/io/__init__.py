"""The file formats of MRI."""

from torchslm.io.dataset import SliceDataset
from torchslm.io.reading import read_array
from torchslm.io.scans import ScanFile, read_scan
from torchslm.io.writing import write_image, write_mask

__all__ = ["ScanFile", "SliceDataset", "read_array", "read_scan", "write_image", "write_mask"]
