"""A trajectory's units and grid are read, or asked for, and never silently wrong."""

import numpy as np
import pytest
import torch

from tests.helpers import close, phantom
from tests.io.scanners import acquisition, header, write_ismrmrd
from torchslm import mri
from torchslm.io import read_scan
from torchslm.io.formats import cfl
from torchslm.operators import NUFFT

ANGLES = np.pi * np.arange(30) / 30
# (samples, spokes, (ky, kx)), twofold oversampled for 24 pixels over 120 mm.
SPOKES = np.multiply.outer(np.arange(-24, 24) / 48, np.c_[np.sin(ANGLES), np.cos(ANGLES)])
TURNS = np.linspace(0, 1, 400)[:, None]
SPIRAL = 0.5 * TURNS * np.exp(2j * np.pi * (3 * TURNS + np.arange(4) / 4))
SPIRAL = np.stack([SPIRAL.real, SPIRAL.imag], -1)
IMAGE = phantom(24, 24, torch.complex64)[0]
SCALES = {"cycles": 1, "radians": 2 * np.pi, "normalized": 2, "1/fov": 24, "1/m": 200}
SCALES |= {"1/cm": 2, "1/mm": 0.2, "rad/m": 400 * np.pi}


def samples(points, image=IMAGE):
    return NUFFT(image.shape, torch.tensor(points, dtype=torch.float32))(image).numpy()


def from_arrays(points, scale=1, **options):
    np.savez("a.npz", k=samples(points), points=scale * points)
    return read_scan("a.npz:k", trajectory="a.npz:points", **options)


def from_ismrmrd(xml, points=SPOKES, scale=1, data=None, **options):
    data = samples(points) if data is None else data
    stored = scale * points[..., ::-1]
    found = [acquisition(data[:, n], n, points=stored[:, n]) for n in range(points.shape[1])]
    return read_scan(write_ismrmrd("a.h5", header(*xml, kind="radial"), found), **options)


@pytest.mark.parametrize(("units", "scale"), SCALES.items())
def test_explicit_units(units, scale):
    scan = from_arrays(SPIRAL, scale, trajectory_units=units, fov=120, shape=(24, 24))
    close(scan.trajectory, SPIRAL, 1e-6)
    assert (scan.affine[0, 0], scan.assumed) == (5, ())


@pytest.mark.parametrize("units", ["cycles", "radians", "normalized", "1/fov"])
def test_guessed_units_are_stated_with_their_flag(units):
    scan = from_arrays(SPIRAL, SCALES[units], shape=(24, 24))
    close(scan.trajectory, SPIRAL, 1e-6)
    assert f"taken as {units}; --trajectory-units" in scan.assumed[0]


def test_a_field_of_view_gives_the_grid_or_the_units():
    assert from_arrays(SPIRAL, 200, trajectory_units="1/m", fov=120).shape == (24, 24)
    close(from_arrays(SPIRAL, 200, fov=120, shape=(24, 24)).trajectory, SPIRAL, 1e-6)


@pytest.mark.parametrize(
    ("points", "scale", "options", "message"),
    [
        (SPOKES, 200, {}, "too long for units of 1/FOV; give --trajectory-units"),
        (SPIRAL, 200, {"shape": (24, 24)}, "--trajectory-units"),
        (SPIRAL, 3.5, {"shape": (24, 24)}, "fits no units; give --trajectory-units"),
        (SPIRAL, 200, {"trajectory_units": "1/m"}, "give --fov"),
        (SPIRAL, 24, {"trajectory_units": "cycles", "shape": (24, 24)}, "beyond an image"),
        (SPIRAL, 1, {"trajectory_units": "inches"}, "must be one of"),
        (SPIRAL, 1, {"shape": (24, 24), "fov": (1, 2, 3)}, "--fov must be 1 or 2"),
        (SPIRAL, np.nan, {}, "NaN"),
    ],
)
def test_what_is_ambiguous_is_asked(points, scale, options, message):
    with pytest.raises(ValueError, match=f"a.npz:points: .*{message}"):
        from_arrays(points, scale, **options)


def test_a_short_trajectory_warns():
    with pytest.warns(UserWarning, match="reaches only 0.1.*--trajectory-units"):
        from_arrays(SPIRAL, 0.2, shape=(24, 24))


SHOWN = ((24, 24, 1), (120, 120, 5))
HEADERS = {
    "oversampled x": ((48, 24, 1), (240, 120, 5), *SHOWN),
    "oversampled x and y": ((48, 48, 1), (240, 240, 5), *SHOWN),
    "y counts spokes": ((48, 30, 1), (240, 120, 5), *SHOWN),
    "x counts samples too": ((48, 30, 1), (120, 120, 5), *SHOWN),
    "so does the shown y": ((24, 30, 1), (120, 120, 5), (24, 30, 1), (120, 120, 5)),
}


@pytest.mark.parametrize("xml", HEADERS.values(), ids=HEADERS)
def test_radial_headers_in_any_units(xml):
    for scale in (1, 2, 2 * np.pi, 24, xml[0][0], 200):
        scan = from_ismrmrd(xml, scale=scale)
        close(scan.trajectory, SPOKES, 1e-6)
        assert (scan.shape, scan.crop_shape, scan.affine[0, 0]) == ((24, 24), (24, 24), 5)


def test_a_header_that_interpolates_or_fits_no_units():
    scan = from_ismrmrd(((48, 24, 1), (240, 120, 5), (48, 48, 1), (120, 120, 5)))
    close(scan.trajectory, SPOKES / 2, 1e-6)
    with pytest.raises(ValueError, match=r"a.h5: .*fits no units.*--trajectory-units"):
        from_ismrmrd(HEADERS["oversampled x"], scale=77)


def test_an_object_beyond_the_field_of_view_gets_a_wider_grid_and_keeps_its_brightness():
    wide = torch.nn.functional.pad(IMAGE, (12, 12, 12, 12))
    wide[20:28, 3:8] = 1
    scan = from_ismrmrd(HEADERS["oversampled x"], data=2 * samples(SPOKES, wide))
    assert scan.shape[0] >= 42
    result = mri.reconstruct(**scan.arguments, noise_std=0.01, prior="paper", uncertainty=False)
    assert mri.error(scan.restore(result.image), IMAGE) < 0.1


def test_a_spiral_is_solved_on_the_field_of_view_that_it_encodes():
    scan = from_ismrmrd(HEADERS["oversampled x and y"], SPIRAL)
    assert (scan.shape, scan.crop_shape) == ((48, 48), (24, 24))
    assert from_ismrmrd(HEADERS["oversampled x"], SPIRAL).shape == (24, 24)


def test_a_trajectory_from_another_file_serves_a_raw_file_that_has_none():
    found = [acquisition(spoke, n) for n, spoke in enumerate(samples(SPOKES).T)]
    write_ismrmrd("a.h5", header(*HEADERS["y counts spokes"], kind="radial"), found)
    np.save("t.npy", SPOKES)
    scan = read_scan("a.h5", trajectory="t.npy")
    close(scan.kspace[0, 0], samples(SPOKES))
    assert scan.shape == (48, 48)


def check_turns(scan):
    assert scan.axes == {"time": 3}
    for turn in range(3):
        own = scan.mask[turn, 0].all(0)
        close(scan.trajectory[:, own], SPOKES[:, turn::3], 1e-6)
        close(scan.kspace[turn, 0][:, own], samples(SPOKES)[:, turn::3])


def test_a_trajectory_for_each_frame(folder):
    """As ``bart traj -t 3`` writes it, and as plain arrays."""
    points, data = SPOKES.reshape(48, 10, 3, 2), samples(SPOKES).reshape(48, 10, 3)
    stored = np.concatenate([24 * np.moveaxis(points, -1, 0), np.zeros((1, 48, 10, 3))])
    cfl.write_dimensions(folder / "t", stored.reshape(3, 48, 10, *[1] * 7, 3))
    cfl.write_dimensions(folder / "k", data.reshape(1, 48, 10, *[1] * 7, 3))
    check_turns(read_scan("k.cfl", trajectory="t.cfl"))
    np.save("k.npy", data)
    for form in (points, np.moveaxis(points, 2, 0), points @ [1, 1j]):
        np.save("t.npy", form)
        check_turns(read_scan("k.npy", axes="row,col,time", trajectory="t.npy"))
