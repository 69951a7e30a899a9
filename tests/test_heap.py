"""Reuse of freed memory, seen from a fresh process as the operating system counts it."""

import json
import platform
import subprocess
import sys

import pytest
import torch

from torchslm import _heap
from torchslm.mri.data.batch import Scans

SCRIPT = """
import json, resource, torch
from torchslm._heap import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(12):
        torch.ones(2**24)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() / 2**20

faults()
plain, before = faults(), resident()
try:
    with reusing_memory(2**30):
        faults()
        inside, kept = faults(), torch.ones(2**10)
        raise KeyError
except KeyError:
    print(json.dumps([plain, inside, resident() - before]))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is prepared")
def test_freed_memory_is_reused_inside_and_returned_after_even_by_an_error():
    output = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True).stdout
    plain, inside, megabytes = json.loads(output)
    assert inside < plain / 2
    assert megabytes < 16


def test_other_systems_run_as_they_are(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    assert _heap._glibc.__wrapped__() is None


def test_only_large_jobs_keep_memory_and_never_most_of_it(monkeypatch):
    def reused(*shape):
        return Scans.of(torch.ones((), dtype=torch.cfloat).expand(shape)).reused_bytes

    monkeypatch.setattr("torchslm.mri.data.batch.device_bytes", lambda _: 2**34)
    assert reused(256, 256) == 0
    assert reused(30, 1, 256, 256) == reused(300, 1, 256, 256) > 0
    assert reused(15, 2048, 1152) == 2**33
