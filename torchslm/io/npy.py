"""NumPy's .npy files."""

from pathlib import Path

import numpy as np


def read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        return {path.stem: np.lib.format.read_array(file, allow_pickle=False)}
