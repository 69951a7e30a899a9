"""The cheap posteriors behind designs, against dense algebra and against known geometry."""

import numpy as np
import pytest
import torch

from tests.helpers import close, coil_kspace, coil_maps, line_mask, phantom, randn
from torchslm import mri
from torchslm.mri.calibration.phase import unit
from torchslm.mri.calibration.preparation import calibrate
from torchslm.mri.data.batch import ScanStack
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.sampling.doubt import rows, spectrum
from torchslm.mri.sampling.doubt.base import local_variance
from torchslm.mri.sampling.doubt.gaps import Distances, Gaps
from torchslm.operators import NUFFT


def calibrated(kspace, mask, **known):
    return calibrate(ScanStack.of(kspace, mask, noise_std=0.01, **known)[0], shift=(0, 0))


def posterior(scan, image, share, levels=(0.5,)):
    powers, share = spectrum.of_lines(scan, -1), torch.full_like(image.real, share)
    return rows.Rows(scan, -1, image, share, powers, ~scan.sampled[0], torch.tensor(levels)), powers


def real(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


@pytest.mark.parametrize(("coils", "width"), [(1, 12), (3, 11)])
def test_scores_are_the_fall_in_a_dense_models_error(coils, width):
    mask, image = line_mask(width), phantom(10, width)[0]
    maps = coil_maps(coils, 10, width)
    scan = calibrated(coil_kspace(coils, 10, width).cdouble(), mask, maps=maps, virtual_coils=coils)
    doubt, powers = posterior(scan, image, 0.3)

    eye = np.fft.ifftshift(np.eye(width), 0)
    fourier = np.fft.fftshift(np.fft.fft(eye, axis=0, norm="ortho"), 0)
    signal, total = powers.signal.numpy(), powers.total.numpy()
    detail = image.numpy() @ fourier.T / total**0.5 @ fourier.conj()
    variance = local_variance(torch.tensor(detail), maps).numpy()
    row = np.searchsorted(variance.mean(1).cumsum(), 0.5 * variance.mean(1).sum())
    phase, variance = unit(blur(image, 2.0, 2))[row].numpy(), variance[row]
    share = 0.3**rows._SHARE_POWER
    prior = np.diag(np.concatenate([variance, share * variance]) / (1 + share))
    noise = (float(powers.noise) / coils / signal + rows._MODEL_ERROR * variance.mean()) / 2
    missing = fourier.conj().T * (signal**0.5 * ~mask.numpy()) @ fourier
    target = real(phase.conj()[:, None] * missing * phase)[:width]

    def error(lines):
        precision = np.linalg.inv(prior)
        for line in lines:
            encoding = real(fourier[line] * scan.maps[:, row].numpy() * phase)
            precision = precision + encoding.T @ encoding / noise[line]
        squared = np.trace(target @ np.linalg.inv(precision) @ target.T)
        return squared / variance.mean() / total.sum()

    lines, free = np.flatnonzero(mask).tolist(), np.flatnonzero(~mask).tolist()
    for _ in range(3):
        assert float(doubt.error()) == pytest.approx(error(lines), 1e-6)
        falls = torch.tensor([error(lines) - error([*lines, line]) for line in free])
        close((doubt.scores() / powers.surplus)[free], falls, 1e-6)
        lines.append(free.pop(1))
        doubt = doubt.after(lines[-1])


def loss_after(line, kspace, share):
    """The share of each line's score that measuring `line` takes away."""
    scan = calibrated(kspace, mri.masks.low_pass(36, 9))
    doubt = posterior(scan, phantom(40, 36, torch.complex64)[0].abs() + 0j, share)[0]
    return 1 - doubt.after(line).scores() / doubt.scores()


def test_a_mirrored_line_adds_little_only_under_a_smooth_phase():
    kspace = coil_kspace(1)
    assert loss_after(28, kspace, 0.01)[8] > 0.8
    assert loss_after(28, kspace, 1.0)[8] < 0.3


def test_coils_recover_a_lines_neighbours():
    one, many = (loss_after(28, coil_kspace(coils, noise_std=1e-3), 1.0) for coils in (1, 6))
    assert many[29] > one[29] + 0.1


def test_the_spectrum_follows_a_lopsided_scan():
    k = torch.arange(64) - 32
    power = (1 + (k[:, None] ** 2 + k**2) / 4) ** -1.5 * torch.where(k > 0, 8, 1)
    kspace = 100 * power.sqrt() * randn(64, 64, dtype=torch.complex64)
    mask = (k.abs() < 5) | (k.abs() == 9) | (k.abs() == 17)
    found = spectrum.of_lines(calibrated(kspace, mask), -1).total * 0.01**2
    assert (found / (1e4 * power.mean(0))).log()[(k.abs() > 4) & (k.abs() < 24)].abs().max() < 0.6


def test_the_best_spoke_halves_the_widest_gap():
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 32)] * 2, indexing="ij")
    disc, pool = (x.hypot(y) < 0.7).cfloat(), mri.trajectories.radial(32, 24)
    mask = torch.arange(24) < 13
    scan = calibrated(NUFFT((32, 32), pool)(disc), mask, trajectory=pool, shape=(32, 32))
    doubt = Gaps(scan, disc, Distances(pool, (32, 32)))
    scores, before = doubt.scores(), doubt.error()
    assert abs(int(scores.argmax()) - 18) <= 1
    doubt = doubt.after(18)
    assert before - doubt.error() == pytest.approx(float(scores[18]), 1e-4)
    kept = doubt.scores() / scores
    assert kept[18] < kept[17] < kept[6]
