"""Reuse of freed memory, seen from a fresh process as the operating system counts it."""

import json
import platform
import subprocess
import sys

import pytest
import torch

from torchslm import _heap
from torchslm.mri.data.batch import Scans

NEEDS_A_GAP = pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc" or _heap.is_managed(), reason="the heap is left as it is"
)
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


@NEEDS_A_GAP
def test_freed_memory_is_reused_inside_and_returned_after_even_by_an_error():
    output = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True).stdout
    plain, inside, megabytes = json.loads(output)
    assert inside < plain / 2
    assert megabytes < 16


@NEEDS_A_GAP
@pytest.mark.parametrize(
    ("name", "value"), [("MALLOC_PERTURB_", "165"), ("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")]
)
def test_an_allocator_that_the_user_tuned_is_left_alone(monkeypatch, name, value):
    asked = []
    monkeypatch.setattr(_heap, "_blocks", lambda *arguments: asked.append(arguments) or [])
    monkeypatch.setenv(name, value)
    with _heap.reusing_memory(2**30):
        assert not asked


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
