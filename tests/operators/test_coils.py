import numpy as np
import pytest
import torch

from tests.helpers import centred_fft, close, line_mask, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import Coils, Fourier

MAPS, MASK = randn(3, 4, 5, dtype=torch.complex128), line_mask(5)

case = cases(
    plain=Case(lambda: Coils(MAPS), lambda x: MAPS.numpy() * x),
    volume=Case(
        lambda: Coils(MAPS.reshape(2, 3, 2, 5), ndim=3),
        lambda x: MAPS.numpy().reshape(2, 3, 2, 5) * x,
    ),
    sense=Case(
        lambda: Fourier((3, 4, 5), MASK, axes=(1, 2)) @ Coils(MAPS),
        lambda x: np.asarray(centred_fft(MAPS.numpy() * x) * MASK),
    ),
)


class TestContract(Contract):
    pass


def test_each_item_has_its_own_maps():
    maps, x = torch.stack([MAPS, MAPS.flip(0), 2 * MAPS]), randn(3, 4, 5, seed=1)
    close(Coils(maps)(x), maps * x[:, None])
    close(Coils(maps).normal(x), (maps.abs() ** 2).sum(1) * x)


def test_maps_without_a_coil_axis_are_named():
    with pytest.raises(ValueError, match="need a coil axis"):
        Coils(MAPS[0])
