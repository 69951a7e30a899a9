import ismrmrd
import numpy as np
import pytest

from tests.helpers import close, randn
from torchslm.io import read_scan

FULL = (randn(2, 2, 6, 8) + 1j * randn(2, 2, 6, 8, seed=1)).cfloat().numpy()


def write(path, acquisitions, trajectory="cartesian", depth=1):
    def space(name, x, field):
        size = f"<matrixSize><x>{x}</x><y>6</y><z>{depth}</z></matrixSize>"
        size += f"<fieldOfView_mm><x>{field}</x><y>60</y><z>5</z></fieldOfView_mm>"
        return f"<{name}>{size}</{name}>"

    limits = "<minimum>0</minimum><maximum>4</maximum><center>2</center>"
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
            f"{space('encodedSpace', 8, 80)}{space('reconSpace', 4, 40)}<encodingLimits>"
            f"<kspace_encoding_step_1>{limits}</kspace_encoding_step_1></encodingLimits>"
            f"<trajectory>{trajectory}</trajectory></encoding></ismrmrdHeader>"
        )
        for each in acquisitions:
            file.append_acquisition(each)
    return path


def acquisition(data, row=1, flag=None, counters=None, points=None, **head):
    """The counter runs one behind the row, as in partial Fourier imaging."""
    found = ismrmrd.Acquisition.from_array(
        np.ascontiguousarray(data), points, **{"center_sample": 4, **head}
    )
    for name, value in {"kspace_encode_step_1": row - 1, **(counters or {})}.items():
        setattr(found.idx, name, value)
    if flag:
        found.set_flag(flag)
    return found


def test_counters_flags_and_partial_echoes(tmp_path):
    k, junk = FULL[0], np.full((2, 8), 99, np.complex64)
    acquisitions = [
        acquisition(FULL[1][:, 3], 3, counters={"slice": 1}, sample_time_us=2),
        acquisition(np.tile(junk, 2), flag=19, sample_time_us=8),
        acquisition(k[:, 1] + 1, 1, sample_time_us=2),
        acquisition(k[:, 1] - 1, 1, counters={"average": 1}),
        acquisition(k[:, 2, ::-1], 2, flag=22),
        acquisition(junk, 2, flag=20),
        acquisition(k[:, 3], 3, flag=20),
        acquisition(k[:, 4], 4, flag=21),
        acquisition(junk, 4, flag=23),
        acquisition(
            np.hstack([junk[:, :1], k[:, 5, 2:], junk[:, :2]]),
            5,
            center_sample=3,
            discard_pre=1,
            discard_post=2,
        ),
    ]
    scan = read_scan(write(tmp_path / "a.h5", acquisitions))
    mask = np.zeros((2, 1, 6, 8), bool)
    mask[0, :, 1:5] = mask[0, :, 5, 2:] = mask[1, :, 3] = True
    assert np.array_equal(scan.mask, mask)
    close(scan.kspace, FULL * mask, 1e-6)
    close(scan.noise_scan, 2 * np.tile(junk, 2))
    assert (scan.crop_shape, scan.line_axis) == ((6, 4), -2)


def test_partitions_make_a_volume_and_repetitions_a_stack(tmp_path):
    acquisitions = [
        acquisition(FULL[r][:, 1] * z, counters={"kspace_encode_step_2": z, "repetition": r})
        for r in (0, 1)
        for z in range(4)
    ]
    scan = read_scan(write(tmp_path / "a.h5", acquisitions, depth=4))
    close(scan.kspace[..., 1, :], FULL[:, :, None, 1] * np.arange(4)[:, None], 1e-6)
    assert scan.arguments["volume"]


def test_a_trajectory_in_units_of_the_field_of_view(tmp_path):
    points = (randn(3, 8, 3).sin() * randn(3).new_tensor([4, 3, 99])).float().numpy()
    acquisitions = [acquisition(FULL[0][:, n], points=points[n]) for n in range(3)]
    scan = read_scan(write(tmp_path / "a.h5", acquisitions, "spiral"))
    close(scan.kspace[0], FULL[0][:, :3].mT)
    close(scan.trajectory, points.swapaxes(0, 1)[..., [1, 0]] / [6, 8], 1e-6)


@pytest.mark.parametrize(
    ("options", "trajectory", "message"),
    [
        ({"row": 6}, "cartesian", "outside the encoded matrix"),
        ({"flag": 19}, "cartesian", "no imaging acquisitions"),
        ({}, "radial", "do not carry a trajectory"),
        ({}, "epi", "EPI"),
    ],
)
def test_what_cannot_be_placed_is_named(tmp_path, options, trajectory, message):
    path = write(tmp_path / "a.h5", [acquisition(FULL[0][:, 0], **options)], trajectory)
    with pytest.raises(ValueError, match=f"a.h5: .*{message}"):
        read_scan(path)
