"""Signals, full disks, dead workers and headers that lie, in real processes."""

import gzip
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io

from tests.helpers import noisy_kspace
from tests.processes import torchrun
from torchslm.cli import main

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")
DESIGN = "design k.npy --lines 30 --center 6 --out".split()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", noisy_kspace(32, 48))
    return tmp_path


def python(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100
    )


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
@pytest.mark.slow
def test_a_stopped_design_resumes_to_the_same_result(folder, stop, status):
    # A shell's background jobs start with Ctrl-C ignored.
    script = "import signal, sys; signal.signal(2, signal.default_int_handler)\n"
    script += f"from torchslm.cli import main; sys.exit(main({[*DESIGN, 'out']}))"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as job:
        while job.poll() is None and not list(folder.glob("out/checkpoints/design/[0-9a-f]*")):
            time.sleep(0.01)
        job.send_signal(stop)
        message = job.communicate(timeout=60)[1]
    assert job.returncode == status
    assert message == "" if status < 0 else message.startswith("torchslm: interrupted;")
    assert (main([*DESIGN, "out"]), main([*DESIGN, "whole"])) == (0, 0)
    assert np.array_equal(np.load("out/order.npy"), np.load("whole/order.npy"))
    assert set(os.listdir("out")) == set(os.listdir("whole"))
    assert "checkpoints" not in os.listdir("out")


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_results(folder):
    command = "reconstruct k.npy --out out".split()
    assert main(command) == 0
    before = {path: path.read_bytes() for path in folder.glob("out/*.*")}
    np.save("k.npy", noisy_kspace(32, 48, seed=1))
    done = python(
        "import resource\nfrom torchslm.cli import main, design\n"
        "for size in (200, 12_000):\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (size, -1))\n"
        f"    assert main({command}) == 1"
    )
    assert done.returncode == 0, done.stderr
    assert [line.startswith("torchslm: error: out/") for line in done.stderr.splitlines()] == [
        True
    ] * 2
    assert {path: path.read_bytes() for path in folder.glob("out/*.*")} == before


@pytest.mark.slow
def test_a_dead_worker_ends_the_run_with_a_message(folder):
    (folder / "job.py").write_text(
        "import os, sys\nfrom torchslm import cli\nfrom torchslm._utils import checkpoints\n"
        "if os.environ['RANK'] == '1':\n"
        "    checkpoints.Checkpoints.discard = lambda *_: os._exit(9)\n"
        f"sys.exit(cli.main({[*DESIGN, 'out']}))"
    )
    with pytest.raises(
        AssertionError, match=r"torchslm: (error: another process|told to stop).*goes on"
    ):
        torchrun("job.py")


@pytest.mark.slow
def test_what_is_too_large_is_refused_under_a_cap_on_memory(folder):
    with open("a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (50_000, 50_000)}
        )
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 4))
    Path("a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("k", (50_000, 50_000), "c8", chunks=(64, 64))
    scipy.io.savemat("a.mat", {"k": np.ones((3, 5))}, format="4")
    data = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(data[:4] + np.int32([50_000, 50_000]).tobytes() + data[12:])
    np.save("t.npy", np.full((32, 48, 2), 1e5))
    inputs = ["a.npy", "a.nii.gz", "a.h5", "a.mat", "k.npy --trajectory t.npy"]
    done = python(
        f"""
import resource, h5py, nibabel, torch
from torchslm import *
from torchslm.cli import main, design
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, -1))
for given in {inputs}:
    assert main(f"reconstruct {{given}} --out out".split()) == 1
identity = operators.Identity((200, 200))
model = SparseLinearModel(identity, [Term(identity, potentials.Laplace(1.0))])
try:
    DoubleLoop(variances=variances.Exact())(model, torch.ones(200, 200))
except ValueError as error:
    print(error)
"""
    )
    assert "Exact() needs about 24 GB" in done.stdout, done.stderr
    for given, line in zip(inputs, done.stderr.splitlines(), strict=True):
        assert line.startswith(f"torchslm: error: {given.split()[0]}: ")
        assert "shape" in line


@pytest.mark.parametrize(
    "suffix", ".npy .npz .pt .mat .h5 .dat .7 .cfl .nii .nii.gz .dcm .png .tif".split()
)
@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 not what its name says" * 20])
def test_empty_and_mislabelled_files_get_one_line(capsys, suffix, content):
    for name in (f"bad{suffix}", "bad.hdr"):
        Path(name).write_bytes(content)
    assert main(["reconstruct", f"bad{suffix}", "--out", "out"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"torchslm: error: bad{suffix}: ")
    assert len(line) < 300
    assert not Path("out").exists()


def test_no_patient_details_reach_the_output(folder, capsys):
    image = pydicom.Dataset()
    image.SOPClassUID, image.PatientName, image.PatientID = (
        pydicom.uid.MRImageStorage,
        "Private^Name",
        "Private1",
    )
    image.set_pixel_data(
        (1000 * np.abs(np.fft.ifft2(noisy_kspace(16, 16)))).astype(np.uint16), "MONOCHROME2", 16
    )
    image.save_as(r"$\frac{<b>$.dcm", enforce_file_format=True)
    command = [
        "reconstruct",
        r"$\frac{<b>$.dcm",
        "--format",
        "nifti",
        "--format",
        "fastmri",
        "--out",
        "out",
    ]
    assert main(command) == 0
    outputs = [path.read_bytes() for path in folder.glob("out/**/*") if path.is_file()]
    outputs += [
        gzip.decompress(Path("out/image.nii.gz").read_bytes()),
        str(capsys.readouterr()).encode(),
    ]
    assert len(outputs) > 8
    assert not any(b"Private" in output for output in outputs)
