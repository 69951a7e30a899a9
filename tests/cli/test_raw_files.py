"""Scanners' files through the commands."""

import json
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import torch

from tests.helpers import close, coil_kspace, line_mask
from tests.io import scanners
from torchslm import mri
from torchslm.cli import main
from torchslm.io import read_array, read_scan

KSPACE, MASK = coil_kspace(2, 24, 20), line_mask(24)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write_echoes(rows):
    """Three slices, not in order, of two echoes. The brightness is 1 + slice + 10 · echo."""
    found = []
    for echo, number in np.ndindex(2, 3):
        place, at = [2, 0, 1][number], {"contrast": echo, "slice": number}
        kspace, position = KSPACE * (1 + place + 10 * echo), 4 * place * scanners.OBLIQUE[2]
        found += [scanners.acquisition(kspace[:, y], y, position=position, **at) for y in rows]
    scanners.write_ismrmrd("a.h5", scanners.header((20, 24, 1), (40, 72, 3)), found)


def test_outputs_keep_the_inputs_axes(folder):
    write_echoes(range(24))
    np.save("m.npy", MASK)
    formats = "--format nifti --format cfl --format fastmri"
    assert main(f"reconstruct a.h5 --mask m.npy --prior paper {formats} --out r".split()) == 0
    image, summary = (
        abs(np.load("r/image.npy")),
        json.loads((folder / "r/summary.json").read_text()),
    )
    close(image.sum((2, 3)) / image[0, 0].sum(), [[1, 2, 3], [11, 12, 13]], 0.01)
    close(
        np.array(summary["noise_std"]) / summary["noise_std"][0][0], [[1, 2, 3], [11, 12, 13]], 0.01
    )
    assert (summary["axes"], summary["shape"]) == (["echo", "slice", "row", "col"], [2, 3, 24, 20])
    assert summary["error"] < 0.15
    nifti = nibabel.load("r/image.nii.gz")
    close(nifti.get_fdata(), image.transpose(2, 3, 1, 0), 1e-6)
    close(nifti.affine, read_scan("a.h5").affine, 1e-6)
    assert read_array("r/std.cfl").shape == (24, 20, 1, 1, 1, 2, *[1] * 7, 3)


def test_joint_is_the_librarys(capsys):
    kspace = torch.stack([KSPACE, 0.7j * coil_kspace(2, 24, 20, seed=1)])
    masks = torch.stack([line_mask(20, seed) for seed in range(2)])
    np.savez("a.npz", k=kspace, m=masks)
    command = "reconstruct a.npz:k --mask a.npz:m --joint --out r --axes"
    assert main([*command.split(), "echo,coil,row,col"]) == 0
    expected = mri.reconstruct(kspace, masks[:, None, None], frames=True, joint=True)
    close(np.load("r/image.npy"), expected.image, 1e-4)
    assert main([*command.split(), "slice,coil,row,col"]) == 1
    assert "has no echoes or frames for --joint" in capsys.readouterr().err


def test_a_design_takes_a_folder_and_each_frame_as_a_slice(folder):
    write_echoes(range(24))
    (folder / "scans").mkdir()
    (folder / "a.h5").rename("scans/a.h5")
    assert main("design scans --lines 13 --center 12 --prior paper --out d".split()) == 0
    assert np.load("d/mask.npy").shape == (24, 1)


def described(command, capsys):
    assert main(["info", *map(str, command)]) == 0
    text = capsys.readouterr().out
    assert "Private" not in text
    return {line[:14].strip(): line[14:] for line in text.splitlines()}


def test_info_says_what_was_read_and_nothing_of_the_patient(folder, capsys):
    write_echoes([*range(0, 24, 2), 11, 13, 23])
    found = described(["a.h5"], capsys)
    assert (found["axes"], found["coils"]) == ("echo 2, slice 3, row 24, col 20", "2")
    assert (found["acceleration"], found["voxel"]) == ("1.60", "row 3, col 2, slice 4 mm")
    assert found["centre"] == "the echo is at (12, 10), in a measured block of 5 × 20"
    assert float(found["noise"].split()[1].strip(",")) == pytest.approx(0.12, rel=0.3)
    assert found["orientation"].endswith("slice towards the head")

    lines = [scanners.Line(KSPACE[..., y], (y,)) for y in range(20)]
    given = scanners.protocol(
        64, 64, (48, 40, 3), tSequenceFileName="pulseq", tProtocolName="Private"
    )
    scanners.write_siemens(folder / "a.dat", scanners.measurement(lines, given))
    found = described(["a.dat"], capsys)
    assert found["orientation"].startswith("unknown")
    assert "--trajectory" in found["assumed"]
    scanners.write_series(folder / "series", [scanners.dicom(100 * KSPACE[0].abs())])
    assert described(["series"], capsys)["format"] == "DICOM"


@pytest.mark.filterwarnings("always")
def test_the_chopped_phantom_warns_and_its_flag_mends_it(data, capsys):
    path = data / "mri/phantom_8coil_chopped.npy"
    assert main(["info", str(path), "--axes", "coil,row,col"]) == 0
    assert "use --chopped row" in capsys.readouterr().err
    image = mri.to_image(read_scan(path, axes="coil,row,col", chopped="row").kspace[0]).norm(dim=0)
    assert image[64, 60] > 20 * image[0, 60]
    assert main(["info", str(path), "--axes", "coil,row,col", "--chopped", "row"]) == 0
    assert not capsys.readouterr().err


def test_the_real_spiral_asks_for_its_units(data, capsys):
    path = data / "mri/phantom_spiral_20coil.npz"
    given = [f"{path}:kspace", "--axes", "row,col,coil", "--trajectory", f"{path}:k"]
    assert main(["info", *given]) == 1
    assert "give --trajectory-units" in capsys.readouterr().err
    found = described([*given, "--trajectory-units", "1/m", "--fov", 384], capsys)
    assert (found["axes"], found["voxel"]) == ("row 192, col 192", "row 2, col 2 mm")


@pytest.mark.slow
def test_a_formats_library_is_imported_only_to_read_it():
    heavy = {"h5py", "ismrmrd", "nibabel", "pydicom", "twixtools"}
    script = f"import sys, torchslm.cli, torchslm.io; print(*{heavy} & set(sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not done.stdout.split()
