"""What a GPU, another compiler or a training script's settings would change."""

import shutil
import subprocess
import sysconfig
import threading
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import distributed as dist

from tests.helpers import noisy_kspace, regression
from torchslm import DoubleLoop, mri, operators
from torchslm._utils.autocast import full_precision
from torchslm._utils.processes import Processes
from torchslm.callbacks import Callback
from torchslm.cli.worker import working_on
from torchslm.operators import native

BACKENDS = torch.backends
SWITCHES = (BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.mkldnn.matmul)
SCRIPTS = {
    "the defaults": lambda: None,
    "a precision": lambda: torch.set_float32_matmul_precision("medium"),
    "the old switch": lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
    "the new switch": lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
}


def precisions():
    return [switch.fp32_precision for switch in SWITCHES]


def old_switches():
    try:
        return BACKENDS.cuda.matmul.allow_tf32, BACKENDS.cudnn.allow_tf32
    except RuntimeError:
        return "unreadable"


@pytest.fixture
def restored():
    before = precisions()
    yield
    BACKENDS.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    for switch, precision in zip(SWITCHES, before, strict=True):
        switch.fp32_precision = precision


@pytest.mark.parametrize("script", SCRIPTS)
def test_tf32_is_off_inside_a_solve_and_restored_even_after_a_failure(script, restored):
    seen = []

    class Failing(Callback):
        def on_iteration(self, *_):
            seen.extend([set(precisions()), old_switches()])
            raise KeyError

    SCRIPTS[script]()
    before = precisions(), old_switches()
    assert "tf32" in before[0]
    with pytest.raises(KeyError):
        DoubleLoop(callbacks=[Failing()])(*regression())
    assert seen[0] <= {"ieee", "none"}
    assert seen[1] == (False, False)
    assert (precisions(), old_switches()) == before


def test_a_solve_that_ends_leaves_tf32_off_for_another_thread():
    before, inside, done = precisions(), threading.Event(), threading.Event()

    def other():
        with full_precision():
            inside.set()
            done.wait(10)

    thread = threading.Thread(target=other)
    with full_precision():
        thread.start()
        inside.wait(10)
    during = precisions()
    done.set()
    thread.join()
    assert "tf32" not in during
    assert precisions() == before


@pytest.fixture
def nccl(monkeypatch):
    answers = {"is_initialized": True, "get_backend": "nccl", "get_rank": 1, "get_world_size": 2}
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, mock.Mock(return_value=answer))


def test_nccl_gathers_on_the_gpu_of_the_data(nccl, monkeypatch):
    calls = mock.MagicMock()
    monkeypatch.setattr(torch.cuda, "device", calls.device)
    monkeypatch.setattr(dist, "all_gather_object", calls.gather)
    Processes.of(True, torch.device("cuda", 1)).gather("news")
    assert calls.device.call_args.args == (torch.device("cuda", 1),)
    order = ["device", "device().__enter__", "gather", "device().__exit__"]
    assert [call[0] for call in calls.mock_calls] == order


def test_nccl_refuses_data_on_the_cpu(nccl):
    with pytest.raises(ValueError, match=r"NCCL.*gloo"):
        mri.reconstruct(noisy_kspace(), distributed=True)


def test_torchrun_refuses_one_gpu_for_all_processes(monkeypatch):
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match="all processes on one GPU"), working_on("cuda:0"):
        pass


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_kernels_need_nothing_that_msvc_lacks():
    """By default it has neither the keyword `restrict` nor arrays of variable length."""
    source = Path(native.__file__).with_name("module.c")
    flags = ["-std=c99", "-pedantic-errors", "-Werror=vla", "-Drestrict=@", "-fsyntax-only"]
    command = ["cc", *flags, "-isystem", sysconfig.get_paths()["include"], str(source)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_user_can_see_whether_the_kernels_are_in_use(monkeypatch):
    assert operators.uses_kernels() == native.suits(torch.ones(4, 4), (-2, -1))
    monkeypatch.setattr(native, "_kernels", None)
    assert not operators.uses_kernels()
