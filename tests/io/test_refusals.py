"""Raw files that are truncated, lie about their sizes, or are not what their names say."""

import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest

from tests.helpers import coil_kspace
from tests.io import scanners
from tests.io.scanners import Line, acquisition, header, measurement, write_ismrmrd, write_siemens
from torchslm.io import read_scan

KSPACE = coil_kspace(2, 24, 12).numpy()
LINES = [Line(KSPACE[..., y], (y,), centres=(6, 0)) for y in range(12)]
PROTOCOL = scanners.protocol(12, 12, (60, 60, 3))


@pytest.mark.parametrize("kind", ["VB", "VD", "VD with no length"])
def test_a_siemens_file_that_is_cut_anywhere_is_refused(folder, kind):
    path, whole = folder / "a.dat", measurement(LINES, PROTOCOL, kind == "VB")
    whole = whole if kind == "VB" else write_siemens(path, whole).read_bytes()
    whole = whole[:24] + bytes(8) + whole[32:] if "length" in kind else whole
    path.write_bytes(whole)
    assert np.array_equal(read_scan(path).kspace[0], KSPACE)
    # Only the block that marks the end may lack its padding.
    for keep in range(50, len(whole) - 160, 101):
        path.write_bytes(whole[:keep])
        with pytest.raises(ValueError, match=r"a.dat: is truncated"):
            read_scan(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("P12345.7", "GE P-file.*ge_to_ismrmrd"),
        ("raw_001.lab", "philips_to_ismrmrd"),
        ("fid", "bruker_to_ismrmrd"),
        ("a.mrd", "no HDF5 file.*ismrmrd_stream_to_hdf5"),
        ("a.dat", "no Siemens raw file"),
        ("a.dcm", "no DICOM file"),
    ],
)
def test_other_formats_name_their_converter(folder, name, message):
    (folder / name).write_bytes(b"1.0 2.0 3.0\n" * 99)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        read_scan(name)


@pytest.mark.parametrize(("name", "blobs"), [("ScanArchive_1.h5", 1), ("renamed.h5", 3)])
def test_a_scan_archive_names_its_converter(name, blobs):
    with h5py.File(name, "w") as file:
        for index in range(blobs):
            file[f"Data/{index}"] = np.ones(999, np.uint8)
    with pytest.raises(ValueError, match=r"ScanArchive.*ge_to_ismrmrd"):
        read_scan(name)


def liars(folder):
    """Files whose headers claim what they do not hold, and what the refusal of each must say."""
    block = LINES[0].packed(False)
    endless = Line(np.zeros((1, 4)), flags=(scanners.SYNC,)).packed(False)
    wide = block[:48] + struct.pack("<HH", 65535, 65535) + block[52:]
    far = [Line(KSPACE[..., 0], (65535, 0, 0, 65535))]
    for name, blocks, more, message in [
        ("endless", [endless], {}, "holds nothing"),
        ("wide", [wide], {}, "truncated"),
        ("far", [*LINES, *far], {}, "outside the encoded matrix"),
        ("matrix", LINES, {"sKSpace.lBaseResolution": 10**4}, "far more than it holds"),
        ("index", [], {"asSlice[999999999]": 1}, "no imaging"),
    ]:
        yield write_siemens(folder / f"{name}.dat", measurement(blocks, PROTOCOL | more)), message
    (folder / "protocol.dat").write_bytes(
        struct.pack("<II", 2**32 - 1, 4) + b"Config\0" + bytes(99)
    )
    yield folder / "protocol.dat", "truncated"

    rows = [acquisition(KSPACE[..., y], y) for y in range(12)]
    plain = header((24, 12, 1), (9, 9, 9))
    for name, xml, message in [
        ("matrix", header((40_000, 40_000, 1), (9, 9, 9)), "far more than it holds"),
        ("recon", header((24, 12, 1), (9, 9, 9), (24, 10**8, 1)), "over the limit"),
        ("nan", header((24, 12, 1), ("nan", 9, 9)), "no number"),
        ("cut", plain[:300], "not whole XML"),
    ]:
        yield write_ismrmrd(folder / f"{name}.h5", xml, rows), message
    with h5py.File(write_ismrmrd(folder / "many.h5", plain, rows), "r+") as file:
        file["dataset/data"].resize((10**8,))
    yield folder / "many.h5", "far more than it holds"
    with h5py.File(write_ismrmrd(folder / "samples.h5", plain, rows), "r+") as file:
        record = file["dataset/data"][3]
        record["head"]["number_of_samples"] = 65535
        file["dataset/data"][3] = record
    yield folder / "samples.h5", "claims 2 coils, 65535 samples"
    whole = write_ismrmrd(folder / "half.h5", plain, rows).read_bytes()
    (folder / "half.h5").write_bytes(whole[: len(whole) // 2])
    yield folder / "half.h5", "truncated"

    image = scanners.dicom(np.ones((4, 4)), Rows=60_000, Columns=60_000)
    yield scanners.write_series(folder / "rows", [image]), "far more than it holds"
    series = scanners.write_series(folder / "length", [scanners.dicom(np.ones((4, 4)))])
    whole = (series / "0.dcm").read_bytes()
    (series / "0.dcm").write_bytes(whole[:-36] + struct.pack("<I", 2**32 - 2) + bytes(8))
    yield series, "truncated"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_headers_that_lie_are_refused_under_a_cap_on_memory_and_time(folder):
    paths, messages = zip(*liars(folder), strict=True)
    script = """
import resource, sys, time, h5py, ismrmrd, pydicom, twixtools
from torchslm.io import read_scan
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, -1))
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 5, -1))
for path in sys.argv[1:]:
    try:
        print("read", read_scan(path).shape)
    except ValueError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, message, line in zip(paths, messages, done.stdout.splitlines(), strict=True):
        assert line.startswith(f"{path}: ")
        assert message in line
