"""MATLAB files up to version 7."""

from pathlib import Path

import numpy as np
import scipy.io


def read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ValueError("MATLAB v7.3 files are not supported; save with the option -v7")
        variables = scipy.io.loadmat(file)
    return {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
