import numpy as np
import pytest
import torch

from tests.helpers import close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import WindowedFourier


def patches(x, size, axes, offsets):
    """Patch by patch, from the definition."""
    sine, hop = np.sin(np.pi * (np.arange(size) + 0.5) / size), size // 2
    for done, (axis, offset) in enumerate(zip(axes, offsets, strict=True)):
        length = x.shape[axis]
        places = [(start - offset + np.arange(size)) % length for start in range(0, length, hop)]
        cover = np.zeros(length)
        for place in places:
            np.add.at(cover, place, sine**2)
        parts = [np.moveaxis(x, axis, -1)[..., p] * sine / np.sqrt(cover[p]) for p in places]
        x = np.stack([np.fft.fft(part, norm="ortho") for part in parts], axis)
        assert x.shape[-1 - done :] == (size,) * (done + 1)
    return x


def defined(shape, size, axes=None, offset=0):
    used = tuple(range(len(shape))) if axes is None else axes
    offsets = offset if isinstance(offset, tuple) else (offset,) * len(used)
    return Case(
        lambda: WindowedFourier(shape, size, axes=axes, offset=offset),
        lambda x: patches(x, size, used, offsets),
    )


case = cases(
    even=defined((8, 4), 4),
    odd=defined((7, 5), 4, offset=(1, 3)),
    shorter_than_a_patch=defined((3,), 8, offset=2),
    planes=defined((4, 2, 3), 2, axes=(2, 0)),
)


class TestWindowedFourier(Contract):
    pass


@pytest.mark.parametrize("shape", [(29, 29), (64, 37)])
@pytest.mark.parametrize("size", [8, 32])
def test_it_is_a_tight_frame(shape, size):
    frame, x = WindowedFourier(shape, size, offset=5), randn(*shape, dtype=torch.complex128)
    close(frame.adjoint(frame(x)), x)


def test_a_phase_ramp_leaves_a_patch_as_sparse():
    frame, ramp = WindowedFourier((32, 32), 16), (0.75j * torch.pi * torch.arange(32)).exp()
    plain, turned = (frame(torch.ones(32, 32) * x).abs().sum() for x in (1, ramp))
    close(turned, plain, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"), [({"size": 5}, "must be even"), ({"offset": (1, 2, 3)}, "one for each")]
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        WindowedFourier((8, 8), **options)
