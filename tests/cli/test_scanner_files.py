"""The reference scans, and BART itself."""

import json
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import torch

from tests.helpers import close, coil_kspace
from torchslm import mri
from torchslm.cli import main
from torchslm.io import read_array, read_scan
from torchslm.operators import NUFFT

needs_bart = pytest.mark.skipif(shutil.which("bart") is None, reason="bart is not on the PATH")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def image(path, **options):
    scan = read_scan(path, **options)
    return scan.crop(mri.reconstruct(**scan.arguments, uncertainty=False).image)


def bart(command):
    return subprocess.run(
        ["bart", *command.split()], check=True, capture_output=True, text=True
    ).stdout


@pytest.mark.parametrize(("name", "slices", "gain"), [("full", 1, 1), ("R2", 2, 2)])
def test_the_ismrmrd_phantoms_match_their_truth_to_within_the_noise(data, name, slices, gain):
    path = data / f"formats/ismrmrd_shepp_{name}.h5"
    with h5py.File(path) as file:
        phantom, maps = (file[f"dataset/{key}"][0].view(np.complex64) for key in ("phantom", "csm"))
    truth, found = abs(phantom) * np.linalg.norm(maps, axis=0), image(path).abs().numpy()
    assert found.shape == (slices, 128, 128)
    noise = read_scan(path).noise_scan.real.std().item()
    assert np.sqrt(np.mean((found - truth) ** 2)) < 1.3 * gain**0.5 * noise


def test_an_echo_off_centre_gives_the_clean_files_image(data):
    names = ("formats/brain_off_centre_v4.mat", "mri/brain_sagittal.mat")
    moved, clean = (
        image(data / name, mask=data / "mri/mask_64_of_256.npy").abs() for name in names
    )
    close(moved, clean, 1e-3)


def test_barts_radial_phantom_is_its_cartesian_one(data):
    radial = image(data / "formats/bart_radial.cfl", trajectory=data / "formats/bart_traj.cfl")[
        0
    ].abs()
    kspace = read_scan(data / "formats/bart_ksp.cfl").kspace[0]
    cartesian = mri.to_image(kspace).norm(dim=0)

    def likeness(x):
        return torch.corrcoef(torch.stack([x.flatten(), cartesian.flatten()]))[0, 1]

    assert likeness(radial) > 0.85
    assert likeness(radial) > max(likeness(x) for x in (radial.T, radial.flip(0), radial.flip(1)))


@needs_bart
def test_bart_reads_our_image_and_takes_our_mask(folder):
    bart("phantom -x 32 -s 3 -k clean")
    bart("noise -s 1 -n 100 clean k")
    assert main(["design", "k.cfl", "--lines", "20", "--center", "14", "--out", "d"]) == 0
    assert (
        main(["reconstruct", "k.cfl", "--mask", "d/lines.txt", "--format", "cfl", "--out", "r"])
        == 0
    )
    bart("ecalib -m1 -r14 -k4 k maps")
    bart("fmac k d/mask masked")
    bart("pics -S -l1 -r 0.001 -w 1 -p d/mask k maps with_mask")
    bart("pics -S -l1 -r 0.001 -w 1 masked maps with_zeros")
    close(read_array("with_mask"), read_array("with_zeros"), 1e-3)
    assert np.array_equal(read_array("masked").squeeze()[0, :, 0] != 0, np.load("d/mask.npy"))
    for command in ("fft -u -i 3 k coils", "rss 8 coils truth", "cabs r/image ours"):
        bart(command)
    error = json.loads((folder / "r/summary.json").read_text())["error"]
    assert float(bart("nrmse truth ours")) == pytest.approx(error, rel=0.01)


def test_volumes_trajectories_and_output_formats_from_the_command_line(folder):
    volume = coil_kspace(1, 14, 12)[0] * torch.tensor([0.1, 0.2, 0.5, 2, 0.5, 0.2])[:, None, None]
    np.save("v.npy", volume.permute(1, 2, 0) + 0.01 * coil_kspace(6, 14, 12, 1).permute(1, 2, 0))
    assert (
        main(
            [
                "design",
                "v.npy",
                "--axes",
                "row,col,depth",
                "--points",
                "40",
                "--center",
                "5",
                "--out",
                "d",
            ]
        )
        == 0
    )
    assert np.load("d/mask.npy").shape == (6, 1, 12)
    formats = "--format nifti --format fastmri --format cfl"
    command = f"reconstruct v.npy --axes row,col,depth --mask d/mask.cfl {formats} --out r"
    assert main(command.split()) == 0
    found = abs(np.load("r/image.npy"))
    close(read_array("r/image.nii.gz").permute(2, 0, 1), found, 1e-6)
    close(read_array("r/image.cfl")[..., 0].permute(2, 0, 1).abs(), found, 1e-6)
    close(read_array("r/reconstruction.h5"), found, 1e-6)

    pool = mri.trajectories.radial(12, 10)
    np.savez("s.npz", k=NUFFT((12, 12), pool)(mri.to_image(coil_kspace(1, 12, 12)[0])), pool=pool)
    given = ["s.npz", "--key", "k", "--trajectory", "s.npz:pool", "--shape", "12,12", "--out", "s"]
    assert main(["design", *given, "--lines", "6"]) == 0
    assert main(["reconstruct", *given, "--mask", "s/lines.txt"]) == 0
    assert np.load("s/image.npy").shape == (12, 12)
