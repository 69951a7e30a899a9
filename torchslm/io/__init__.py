"""The file formats of MRI, and our own for models and results."""

from torchslm.io.dataset import SliceDataset
from torchslm.io.reading import read_array
from torchslm.io.scan_file import ScanFile
from torchslm.io.scans import read_scan
from torchslm.io.storage import load, save
from torchslm.io.writing import write_image, write_mask

__all__ = [
    "ScanFile",
    "SliceDataset",
    "load",
    "read_array",
    "read_scan",
    "save",
    "write_image",
    "write_mask",
]
