"""ISMRMRD as converters write it."""

import ismrmrd
import numpy as np
import pytest

from tests.helpers import close, coil_kspace
from tests.io import scanners
from torchslm import mri
from torchslm.io import read_scan
from torchslm.io.scan_file import as_slices

KSPACE = coil_kspace(2, 12, 16).numpy()
XML = {"encoded": (16, 12, 1), "fov": (32, 24, 5), "limits": [(0, 11, 6)]}
REFERENCE = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION


def lines(rows=range(12), kspace=KSPACE, first=0, **fields):
    return [scanners.acquisition(kspace[:, row], row - first, **fields) for row in rows]


def read(acquisitions, options=None, **xml):
    scanners.write_ismrmrd("a.h5", scanners.header(**XML | xml), acquisitions)
    return read_scan("a.h5", **options or {})


def mode(name):
    return {
        "encoding": f"<parallelImaging><calibrationMode>{name}</calibrationMode></parallelImaging>"
    }


def rows(*numbers):
    return np.isin(np.arange(12), numbers)[:, None]


@pytest.mark.parametrize("xml", [{}, mode("separate"), mode("other")])
@pytest.mark.parametrize("first", [0, 4], ids=["the image's counters", "its own"])
def test_a_separate_reference_stays_out_of_the_image(xml, first):
    found = lines(range(4, 8), 3 * KSPACE, first, flags=[REFERENCE])
    found += [*lines(range(0, 12, 2)), *lines(range(0, 12, 2), 2 * KSPACE, contrast=1)]
    scan = read(found, **xml)
    close(scan.kspace, np.stack([KSPACE, 2 * KSPACE]) * rows(*range(0, 12, 2)))
    close(scan.arguments["reference"][0], 3 * KSPACE * rows(4, 5, 6, 7))
    assert (scan.axes, scan.arguments["frames"]) == ({"echo": 2}, True)


@pytest.mark.parametrize("xml", [{}, mode("embedded")])
def test_embedded_calibration_lines_are_part_of_the_image(xml):
    scan = read([*lines(range(0, 12, 2)), *lines([5, 7], flags=[REFERENCE])], **xml)
    close(scan.kspace[0], KSPACE * rows(*range(0, 12, 2), 5, 7))
    assert scan.reference is None


def test_a_reference_in_an_encoding_space_of_its_own():
    second = scanners.header((8, 4, 1), XML["fov"]).partition("<encoding>")[2]
    second = "<encoding>" + second.removesuffix("</ismrmrdHeader>")
    found = lines(range(4, 8), KSPACE[..., 4:12], 4, flags=[REFERENCE], encoding_space_ref=1)
    scan = read([*found, *lines(), *lines([0], encoding_space_ref=2)], further=second)
    close(scan.reference[0], np.pad(KSPACE[:, 4:8, 4:12], [(0, 0), (4, 4), (4, 4)]))
    close(scan.kspace[0], KSPACE)
    assert "space 2 are left out" in " ".join(scan.assumed)


def test_slices_and_frames_keep_their_places():
    found = []
    for time, number in np.ndindex(2, 3):
        at = scanners.OBLIQUE[2] * [0, 8, 4][number]
        found += lines(
            [6], KSPACE * (1 + number + 10 * time), repetition=time, slice=number, position=at
        )
        found += lines([6] * (1 - time), KSPACE * -(1 + number), slice=number, flags=[REFERENCE])
    scan = read(found)
    assert scan.axes == {"time": 2, "slice": 3}
    given = {
        name: scan.arguments[name][..., 0, 6, 8].numpy() / KSPACE[0, 6, 8]
        for name in ("kspace", "reference")
    }
    close(given["kspace"], [[1, 11], [3, 13], [2, 12]], 1e-6)
    close(given["reference"], [-1, -3, -2], 1e-6)
    close(as_slices(scan).reference[:, 0, 6, 8].numpy() / KSPACE[0, 6, 8], [-1, -3, -2] * 2, 1e-6)


def test_what_is_missing_or_repeated_is_reported():
    with pytest.warns(UserWarning, match="1 of 4 images were not acquired"):
        scan = read([*lines(), *lines(slice=1), *lines(repetition=1)])
    image = scan.restore(mri.reconstruct(**scan.arguments, prior="paper", uncertainty=False).image)
    assert image.abs().sum((2, 3)).bool().tolist() == [[True, True], [True, False]]
    with pytest.warns(UserWarning, match="12 acquisitions repeat the counters"):
        read(2 * lines())
    with pytest.raises(ValueError, match="same line number"):
        read([scanners.acquisition(KSPACE[:, row]) for row in range(12)])


@pytest.mark.parametrize(
    "xml",
    [
        {"kind": "Cartesian"},
        {"encoded": (16, 12, 2), "shown": (16, 12, 1), "limits": [(0, 11, 6), (0, 0, 0)]},
        {"encoded": (64, 64, 2), "shown": (64, 64, 1), "limits": [(0, 0, 32), (0, 0, 0)]},
        {"limits": [(0, 0, 0)]},
        {"limits": [(0, 11, 0)]},
        {"limits": [(0, 11, 5)]},
        {"limits": []},
        {"fov": (0, 0, 0)},
    ],
    ids="capital two-partitions Pulseq zeros no-centre low-centre no-limits no-fov".split(),
)
def test_headers_as_converters_write_them(xml):
    scan = read(lines(), **xml)
    close(scan.kspace[0], KSPACE)
    assert scan.crop_shape == (12, 16)


@pytest.mark.parametrize("fov", [(32, 24, 5), (0, 0, 0)])
def test_a_larger_recon_matrix_pads_kspace(fov):
    scan = read(lines(), shown=(16, 24, 1), fov=fov)
    close(scan.kspace[0], np.pad(KSPACE, [(0, 0), (6, 6), (0, 0)]))
    assert (scan.crop_shape, int(scan.mask.sum())) == ((24, 16), 12 * 16)
    assert scan.affine[0, 0] == 1


@pytest.mark.parametrize("centre", [5, 8], ids=["in k-space's order", "in the order of measuring"])
def test_a_backward_partial_echo(centre):
    found = lines(kspace=KSPACE[..., :2:-1], flags=[ismrmrd.ACQ_IS_REVERSE], center_sample=centre)
    close(read(found).kspace[0], KSPACE * (np.arange(16) > 2))


def test_the_noise_bandwidth_is_applied_and_noise_may_come_from_another_file():
    system = "<relativeReceiverNoiseBandwidth>0.793</relativeReceiverNoiseBandwidth>"
    noise = [scanners.acquisition(KSPACE[:, 0], flags=[19], sample_time_us=5)]
    expected = KSPACE[:, 0] * (5 / 20 / 0.793) ** 0.5
    close(read([*noise, *lines(sample_time_us=20)], system=system).noise_scan, expected, 1e-6)
    scanners.write_ismrmrd("noise.h5", scanners.header(**XML, system=system), noise)
    close(read(lines(sample_time_us=20), {"noise_scan": "noise.h5"}).noise_scan, expected, 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("vendor", ["OSI2", "Siemens"])
def test_mrpro_reads_the_same_image_and_directions(vendor):
    mrpro = pytest.importorskip("mrpro")
    found = lines(np.random.default_rng(0).permutation(12), position=(0, 0, 0), sample_time_us=5)
    scan = read(found, system=f"<systemVendor>{vendor}</systemVendor>")
    theirs = mrpro.data.KData.from_file("a.h5", mrpro.data.traj_calculators.KTrajectoryCartesian())
    image = mrpro.operators.FourierOp.from_kdata(theirs).H(theirs.data)[0].squeeze()
    _, phase, along = theirs.header.acq_info.orientation[0].as_directions()
    steps = np.array([[float(x) for x in way.zyx[::-1]] for way in (phase, along)]) * [-2, -2, 2]
    # Each of our pixels, by way of the patient, among theirs.
    ours = np.c_[list(np.ndindex(12, 16)), [[0, 1]] * 192] @ scan.affine[:3].T
    row, column = np.rint(ours @ np.linalg.pinv(steps) + [6, 8]).astype(int).T
    close(
        mri.to_image(scan.kspace[0]).abs().flatten(1), image[:, row % 12, column % 16].abs(), 1e-4
    )


def error(scan, truth, **options):
    image = mri.reconstruct(**scan.arguments, **options, uncertainty=False).image
    return mri.error(scan.restore(image), truth)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("separate_reference", (2,)),
        ("interleaved_frames", (2,)),
        ("one_partition_of_two", ()),
        ("radial_oversampled_header", ()),
    ],
)
def test_files_that_were_misread(data, name, shape):
    scan, truth = read_scan(data / f"faults/{name}.h5"), np.load(data / "faults/truth_64.npy")
    errors = error(scan, truth)
    assert errors.shape == shape
    # The noise alone gives the fully sampled file 0.026.
    assert errors.max() < 0.03


def test_interleaved_slices_come_in_order_of_position(data):
    scan = read_scan(data / "faults/interleaved_slices.h5")
    brightness = scan.kspace[:, 0, 32, 32].abs()
    close(brightness / brightness[0], [1, 2, 3, 4, 5], 0.01)
    assert scan.affine[:3, 2].tolist() == [0, 0, 5]
