"""The filters of an orthonormal wavelet transform."""

from typing import Any

import numpy as np
import pywt
import scipy


def analysis_matrix(low_pass: np.ndarray, size: int) -> Any:
    """The orthogonal matrix that splits `size` periodic samples into a low and a high band."""
    taps, half = len(low_pass), size // 2
    high_pass = _mirror(low_pass)
    window = 2 * np.arange(half)[:, None] + np.arange(taps) + 1 - taps // 2
    # Taps that wrap onto the same sample add up. An odd last sample maps to itself.
    left_over = np.arange(2 * half, size)
    rows = np.append(np.arange(2 * half).repeat(taps), left_over)
    columns = np.append(np.tile(window % max(2 * half, 1), (2, 1)), left_over)
    weights = np.append(np.repeat([low_pass, high_pass], half, axis=0), np.ones(len(left_over)))
    return scipy.sparse.csr_array((weights, (rows, columns)), shape=(size, size))


def tap_pairs(low_pass: np.ndarray) -> np.ndarray:
    """``(taps / 2, 2, 2)``: two taps of the low-pass filter, over the same of the high-pass."""
    return np.stack([low_pass.reshape(-1, 2), _mirror(low_pass).reshape(-1, 2)], 1)


def _mirror(low_pass: np.ndarray) -> np.ndarray:
    return low_pass[::-1] * (-1) ** np.arange(len(low_pass))


def orthonormal_filter(wavelet: Any) -> np.ndarray:
    """The low-pass filter of a PyWavelets wavelet, orthonormal to double precision.

    PyWavelets gives symlets to about 12 digits and "dmey" to 2. Damped Newton steps move such a
    filter to a nearby one that is orthonormal to its even shifts.
    """
    if isinstance(wavelet, str):
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"unknown wavelet {wavelet!r}; try 'haar', 'db2', 'sym4' or 'coif1'")
        wavelet = pywt.Wavelet(wavelet)
    low_pass = np.array(wavelet.dec_lo[::-1])
    taps = len(low_pass)
    shifts = np.stack([np.eye(taps, k=k) + np.eye(taps, k=-k) for k in range(0, taps, 2)])

    def defect(h: np.ndarray) -> np.ndarray:
        return shifts @ h @ h / 2 - np.eye(len(shifts))[0]

    if not np.allclose(low_pass, wavelet.rec_lo) or np.abs(defect(low_pass)).max() > 5e-3:
        raise ValueError(
            f"wavelet {wavelet.name!r} is not orthogonal; use haar, or a db, sym or coif filter"
        )
    for _ in range(200):
        residual = defect(low_pass)
        if np.abs(residual).max() < 1e-15:
            break
        left, values, right = np.linalg.svd(shifts @ low_pass, full_matrices=False)
        gain = values / (values**2 + np.linalg.norm(residual))
        low_pass = low_pass - (gain * (residual @ left)) @ right
    return low_pass
