"""A separate reference scan, and frames that share their maps."""

import pytest
import torch

from tests.helpers import centred_fft, close, coil_maps, line_mask, phantom, randn
from torchslm import mri
from torchslm.callbacks import Callback
from torchslm.operators import NUFFT, Fourier

SIZE = 48
LINES = torch.arange(SIZE)
CENTRE = (LINES - SIZE // 2).abs() < 8
MAPS, IMAGE = coil_maps(4, SIZE, SIZE), phantom(SIZE, SIZE)[0]
# Bright where the image is dark, and with another phase.
OTHER = (1.3 - IMAGE.abs()) * (IMAGE != 0) * (3j * torch.linspace(-1, 1, SIZE)).exp()
QUICK = {"uncertainty": False, "prior": "windows"}


def scanned(images, maps=MAPS, seed=0):
    clean = centred_fft(maps * images[..., None, :, :])
    return (clean + 0.004 * randn(*clean.shape, dtype=clean.dtype, seed=seed)).cfloat()


KSPACE, REFERENCE = scanned(IMAGE), scanned(OTHER, seed=1) * CENTRE


def agreement(maps):
    """With the true maps inside the object, whatever their common phase."""
    return (maps.conj() * MAPS).sum(-3).abs()[..., IMAGE != 0].min()


@pytest.mark.parametrize(("rate", "first", "limit"), [(2, 0, 0.02), (3, 1, 0.05)])
def test_a_reference_of_another_contrast_unfolds_a_scan_with_no_centre(rate, first, limit):
    result = mri.reconstruct(KSPACE, LINES % rate == first, reference=REFERENCE)
    assert mri.error(result.image, IMAGE) < limit
    assert agreement(result.maps) > 0.99
    assert int(result.y.any(0).any(0).sum()) == SIZE // rate
    error, inside = (result.image.abs() - IMAGE.abs()).abs(), IMAGE != 0
    assert 0.4 < error[inside].square().mean().sqrt() / result.std[inside].mean() < 2


def test_a_reference_may_have_its_own_gain_and_be_short_and_off_centre():
    mask = LINES % 2 == 1
    plain = mri.reconstruct(KSPACE, mask, reference=REFERENCE, **QUICK).image
    for gain in (1e-4, 1e4):
        close(mri.reconstruct(KSPACE, mask, reference=gain * REFERENCE, **QUICK).image, plain, 1e-2)
    small = scanned(OTHER) * CENTRE.roll(2) * CENTRE[:, None]
    assert mri.error(mri.reconstruct(KSPACE, mask, reference=small, **QUICK).image, IMAGE) < 0.03


def test_each_slice_takes_its_own_reference_or_else_its_own_centre():
    kspace = torch.stack([KSPACE, scanned(IMAGE, MAPS.flip(0)), KSPACE])
    reference = torch.stack([REFERENCE, REFERENCE.flip(0), 0 * REFERENCE])
    even = LINES % 2 == 0
    mask = torch.stack([even, even, even | CENTRE])[:, None, None]
    result = mri.reconstruct(kspace, mask, reference=reference, **QUICK)
    assert mri.error(result.image, IMAGE)[:2].max() < 0.02
    close(result.image[2], mri.reconstruct(KSPACE, mask[2], **QUICK).image, 1e-4)


def test_even_and_odd_lines_give_the_maps_together():
    kspace = scanned(IMAGE.expand(2, -1, -1))
    mask = torch.stack([LINES % 2 == 0, LINES % 2 == 1])[:, None, None]
    with pytest.raises(ValueError, match="fully sampled centre"):
        mri.reconstruct(kspace, mask)
    result = mri.reconstruct(kspace, mask, frames=True)
    assert result.image.shape == result.std.shape == (2, SIZE, SIZE)
    assert result.model is None
    assert mri.error(result.image, IMAGE).max() < 0.02


def test_frames_of_opposite_sign_share_maps_from_their_own_centres():
    """Their mean is empty in the centre, and would give no maps."""
    images = torch.stack([IMAGE, -IMAGE, OTHER])
    narrow = (LINES - SIZE // 2).abs() < 5
    mask = torch.stack([narrow | (i % 2 == LINES % 2) for i in range(3)])[:, None, None]
    result = mri.reconstruct(scanned(images), mask, frames=True, **QUICK)
    assert mri.error(result.image, images).max() < 0.05
    assert agreement(result.maps) > 0.98
    close(result.maps[2], result.maps[0], 1e-6)
    # Shared maps keep the phase between frames, which is what echoes are measured for.
    assert (result.image[1] * result.image[0].conj()).sum().angle().abs() > 3.1


@pytest.mark.parametrize("joint", [False, True])
def test_slices_keep_their_own_maps_and_an_empty_frame_gives_zeros(joint):
    images = torch.stack([IMAGE, OTHER, IMAGE])
    kspace = torch.stack([scanned(images), scanned(images, MAPS.flip(0))])
    kspace[1, 2] = 0
    options = QUICK | {"frames": True, "joint": joint, "mask": line_mask(SIZE) | (LINES % 2 == 0)}
    result = mri.reconstruct(kspace, **options)
    assert result.noise_std.shape == (2, 3)
    assert not result.image[1, 2].any()
    close(result.image[1, :2], mri.reconstruct(kspace[1, :2], **options).image, 1e-5)
    # Two slices and three frames: maps with no axis for the frames belong to the slices.
    given = mri.reconstruct(kspace, maps=torch.stack([MAPS, MAPS.flip(0)]), **options)
    assert mri.error(given.image[:, :2], images[:2]).max() < 0.03


def test_one_frame_is_the_slice_itself():
    mask = line_mask(SIZE)
    alone = mri.reconstruct(KSPACE, mask, **QUICK).image
    for joint in (False, True):
        framed = mri.reconstruct(KSPACE[None], mask, frames=True, joint=joint, **QUICK)
        close(framed.image[0], alone, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint": True}, "needs frames=True"),
        ({"frames": True}, r"\(\.\.\., frames, coils"),
        ({"reference": REFERENCE[:3]}, "same coils on the image's grid"),
        ({"reference": REFERENCE[..., 16:32]}, "same coils on the image's grid"),
        ({"reference": 0 * REFERENCE}, "all zero"),
        ({"reference": REFERENCE * torch.nan}, "the reference"),
        ({"reference": REFERENCE * (LINES % 2)}, "fully sampled centre"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        mri.reconstruct(KSPACE, **options)


def test_a_reference_for_each_frame_is_refused():
    with pytest.raises(ValueError, match="no axis for the frames"):
        mri.reconstruct(KSPACE.expand(2, -1, -1, -1), reference=[REFERENCE] * 2, frames=True)


def test_assess_takes_a_reference_and_frames():
    images, even = torch.stack([IMAGE, 1.2 * IMAGE]), LINES % 2 == 0
    options = {"reference": REFERENCE, "frames": True, "prior": "windows"}
    with pytest.warns(UserWarning, match="slice 1 contradicts"):
        std = mri.assess(images, KSPACE.expand(2, -1, -1, -1), even, **options).std
    assert std[1, IMAGE != 0].mean() > 5 * std[0, IMAGE != 0].mean()


def test_callbacks_are_told_which_frames_are_being_solved():
    told = []

    class Told(Callback):
        def on_slices(self, indices, total):
            told.append((list(indices), total))

    mri.reconstruct(KSPACE[:2, None], line_mask(SIZE), frames=True, callbacks=[Told()], **QUICK)
    assert told == [([0, 1], 2)]


def test_a_cartesian_reference_serves_a_trajectory():
    pytest.importorskip("finufft")
    spokes = mri.trajectories.radial(SIZE, 40)
    kspace = NUFFT((4, SIZE, SIZE), spokes)(MAPS * IMAGE).cfloat()
    kspace += 0.004 * randn(*kspace.shape, dtype=kspace.dtype)
    options = QUICK | {"trajectory": spokes, "shape": (SIZE, SIZE)}
    result = mri.reconstruct(kspace, reference=REFERENCE, **options)
    assert mri.error(result.image, IMAGE) < 0.1
    assert agreement(result.maps) > 0.99


def test_a_reference_serves_the_frames_of_a_volume():
    maps, depth = coil_maps(3, 24, 24)[:, None], torch.hann_window(10)[:, None, None]
    volume = phantom(24, 24)[0] * depth
    kspace = Fourier((10, 24, 24))(maps * volume).cfloat().expand(2, -1, -1, -1, -1)
    kspace = kspace + 0.002 * randn(*kspace.shape, dtype=kspace.dtype)
    lines = torch.arange(24)
    options = QUICK | {"reference": kspace[0] * ((lines - 12).abs() < 7), "frames": True}
    result = mri.reconstruct(kspace, lines % 2 == 0, volume=True, **options)
    assert mri.error(result.image, volume, volume=True).max() < 0.05
