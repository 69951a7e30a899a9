"""Two gloo processes on loopback, started by torchrun."""

import json

import numpy as np
import pytest
import torch

from tests.helpers import close, coil_kspace
from tests.processes import torchrun
from torchslm.cli import main

SCRIPT = """
import os, sys
import numpy as np, torch
from torchslm import cli, mri

torch.distributed.init_process_group("gloo")
for command in sys.argv[1:]:
    assert cli.main(command.split()) == 0
kspace, rank = np.load("k.npy"), os.environ["RANK"]
np.save(f"one{rank}.npy", mri.design(kspace[:1], 8, 7, distributed=True).order)
mask = np.ones((3, 1, 1, 18), bool)
mask[1, ..., ::2] = False
try:
    mri.reconstruct(kspace, mask, uncertainty=False, distributed=True)
except ValueError as error:
    open(f"error{rank}.txt", "w").write(str(error))
torch.distributed.destroy_process_group()
"""
COMMANDS = {
    "image": "reconstruct k.npy --mask m.npy",
    "lines": "design k.npy --lines 10 --center 7 --score error",
    "points": "design k.npy --points 70 --center 7",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", torch.stack([coil_kspace(2, 20, 18, 0.01 * (1 + s), s) for s in range(3)]))
    np.save("m.npy", (np.arange(18) % 2 == 0) | (abs(np.arange(18) - 9) < 4))
    return tmp_path


def command(name, out):
    return f"{COMMANDS[name]} --axes slice,coil,row,col --out {out}/{name}"


@pytest.mark.slow
def test_two_processes_reconstruct_as_one_does(folder):
    printed = torchrun("-m", "torchslm", *command("image", "two").split())
    assert main(command("image", "one").split()) == 0
    assert printed.count("Report:") == 1
    close(np.load("two/image/image.npy"), np.load("one/image/image.npy"), 1e-4)
    close(np.load("two/image/std.npy"), np.load("one/image/std.npy"), 1e-3)
    assert json.loads((folder / "two/image/summary.json").read_text())["converged"]


@pytest.mark.slow
def test_two_processes_design_as_one_does_and_fail_together(folder):
    (folder / "script.py").write_text(SCRIPT)
    torchrun("script.py", command("lines", "two"), command("points", "two"))
    for name in ("lines", "points"):
        assert main(command(name, "one").split()) == 0
        assert np.array_equal(np.load(f"two/{name}/order.npy"), np.load(f"one/{name}/order.npy"))
    assert np.array_equal(np.load("one0.npy"), np.load("one1.npy"))
    for rank in (0, 1):
        assert "fully sampled centre" in (folder / f"error{rank}.txt").read_text()
