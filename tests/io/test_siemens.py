import numpy as np
import pytest
import twixtools

from tests.helpers import close, coil_kspace, randn
from tests.io.scanners import (
    BOTH,
    NOISE,
    PHASE_CORRECTION,
    REFERENCE,
    REFLECT,
    SYNC,
    Line,
    measurement,
    protocol,
    write_siemens,
)
from torchslm.io import read_scan

KSPACE = coil_kspace(2, 24, 12).numpy()
PROTOCOL = protocol(12, 12, (60, 60, 3))
PULSEQ = protocol(64, 64, (60, 60, 3), tSequenceFileName='"%CustomerSeq%\\pulseq"')
WHITE = (randn(40, 2, 128) + 1j * randn(40, 2, 128, seed=1)).numpy()


def lines(columns=range(12), kspace=KSPACE, counters=(), centre=6, **fields):
    return [Line(kspace[..., y], (y, *counters), centres=(centre, 0), **fields) for y in columns]


def columns(*numbers):
    return np.isin(np.arange(12), numbers)


@pytest.fixture
def read(folder):
    def scan(blocks, given=PROTOCOL, before=(), **options):
        path = write_siemens(folder / "a.dat", *before, measurement(blocks, given))
        return read_scan(path, **options)

    return scan


@pytest.mark.parametrize(
    ("name", "crop"),
    [("brain_16coil", 128), ("ball_16coil", 128), ("phantom_1coil", 256), ("phantom_2coil", 160)],
)
def test_real_files_give_their_samples(data, name, crop):
    scan = read_scan(data / f"formats/siemens_{name}.dat")
    assert np.array_equal(scan.kspace[0], np.load(data / f"mri/{name}.npy"))
    assert scan.mask.all()
    assert (scan.crop_shape, scan.line_axis) == ((crop, crop), -1)
    # Only the product sequence says which way its axes run.
    assert scan.oriented == (name == "phantom_2coil")


@pytest.mark.parametrize("is_vb", [False, True])
def test_both_generations_are_written_as_twixtools_reads_them(folder, is_vb):
    whole, path = measurement(lines(), PROTOCOL, is_vb), folder / "a.DAT"
    if is_vb:
        # twixtools tells VB by a protocol of real length.
        path.write_bytes(measurement(lines(), PROTOCOL, is_vb, " " * 10_000))
    else:
        write_siemens(path, whole)
    options = {"parse_pmu": False, "parse_geometry": False, "verbose": False}
    theirs = twixtools.read_twix(str(path), **options)[0]
    assert theirs["hdr"]["MeasYaps"]["sKSpace"]["lBaseResolution"] == 12
    assert [block.cLin for block in theirs["mdb"]] == list(range(12))
    scan = read_scan(path)
    close(scan.kspace[0], np.stack([block.data for block in theirs["mdb"]], -1))
    close(scan.kspace[0], KSPACE)
    assert scan.crop_shape == (12, 12)


def test_echoes_averages_partial_fourier_and_other_blocks(read):
    sync = (256).to_bytes(4, "little") + Line(np.zeros((1, 4)), flags=(SYNC,)).packed(False)[4:]
    late = KSPACE[:, 4:, 3:]
    blocks = [sync, *lines([3], 9 * KSPACE, flags=(PHASE_CORRECTION,))]
    for average, change in enumerate((1, -1)):
        blocks += lines(range(9), late + change, (average,), 3, column=8)
        blocks += lines(
            range(9), 2 * late[:, ::-1], (average, 0, 0, 1), 3, column=8, flags=(REFLECT,)
        )
    scan = read(blocks)
    expected = np.pad(late, [(0, 0), (4, 0), (3, 0)])
    close(scan.kspace, np.stack([expected, 2 * expected]), 1e-6)
    assert np.array_equal(scan.mask[1, 0], expected[0] != 0)
    assert scan.axes == {"echo": 2}


def test_integrated_and_separate_reference_scans(read):
    blocks = [
        *lines([0, 2, 8, 10]),
        *lines([4, 6], flags=(BOTH,)),
        *lines([5, 7], flags=(REFERENCE,)),
    ]
    scan = read(blocks, PROTOCOL | {"sPat.ucRefScanMode": "0x2"})
    close(scan.kspace[0], KSPACE * columns(0, 2, 4, 5, 6, 7, 8, 10))
    assert scan.reference is None
    short = lines(range(4), 3 * KSPACE[:, 8:16, 4:], centre=2, flags=(REFERENCE,))
    scan = read([*short, *lines(range(0, 12, 2))], PROTOCOL | {"sPat.ucRefScanMode": "0x4"})
    close(scan.kspace[0], KSPACE * columns(*range(0, 12, 2)))
    close(scan.reference[0], np.pad(3 * KSPACE[:, 8:16, 4:8], [(0, 0), (8, 8), (4, 4)]))


def test_noise_from_the_adjustment_is_of_the_same_channels_and_at_the_images_level(read):
    passed = np.abs(np.fft.fftfreq(128)) < 0.4
    filtered = np.fft.ifft(np.fft.fft(WHITE) * passed)
    noise = [Line(part, flags=(NOISE,)) for part in filtered]
    body = [Line(100 * WHITE[0], flags=(NOISE,), first_channel=7), Line(WHITE[0, :1])]
    before = [measurement([*body, *noise], PROTOCOL | {"tProtocolName": '"AdjCoilSens"'})]
    scan = read(lines(), before=before)
    # Noise of std 1 in the passband at 5 µs, for samples of 10 µs.
    assert float(scan.noise_scan.real.std()) == pytest.approx(0.5**0.5, rel=0.02)
    close(scan.kspace[0], KSPACE)
    assert "number 2 is read; --key" in scan.assumed[0]
    with pytest.raises(ValueError, match="numbered 1 to 2"):
        read(lines(), before=before, key="3")


def test_a_measurements_own_noise_scan(read):
    scan = read([*(Line(part, flags=(NOISE,)) for part in WHITE), *lines()])
    # 128 samples take 7.68 ms, so each has six times the signal's dwell time.
    assert float(scan.noise_scan.real.std()) == pytest.approx(6**0.5, rel=0.02)


def test_pulseq_takes_its_matrix_from_the_data(read):
    scan = read(lines(range(0, 12, 2), centre=0), PULSEQ)
    close(scan.kspace[0], KSPACE * columns(*range(0, 12, 2)))
    assert (scan.crop_shape, scan.oriented, scan.affine[0, 0]) == ((12, 12), False, 5)
    # A mask that stops well before the end of its matrix.
    close(read(lines(range(8), centre=0), PULSEQ).kspace[0], KSPACE * columns(*range(8)))
    assert "twofold oversampled; --shape" in scan.assumed[0]
    spokes = np.repeat(KSPACE[..., 6:7], 20, -1)
    with pytest.warns(UserWarning, match="--trajectory"):
        read(lines(range(20), spokes, centre=0), PULSEQ)


@pytest.mark.parametrize(
    ("blocks", "more", "message"),
    [
        (lines(), {"sKSpace.ucTrajectory": "0x2"}, "radial acquisitions do not carry a trajectory"),
        (lines(), {"ucSequenceType": "0x4"}, "EPI"),
        ([*lines([0, 2]), *lines([1], flags=(REFLECT,))], {}, "EPI"),
        (lines(), {"sSliceAcceleration.lMultiBandFactor": 2}, "simultaneous slices"),
        (lines(), {"sKSpace.lBaseResolution": 4}, "outside the encoded matrix"),
        (lines(), {"sKSpace.lBaseResolution": "many"}, "lBaseResolution is .* no number"),
        ([], {}, "no imaging acquisitions"),
    ],
)
def test_what_cannot_be_reconstructed_is_named(read, blocks, more, message):
    with pytest.raises(ValueError, match=f"a.dat: .*{message}"):
        read(blocks, PROTOCOL | more)
