"""`compiled` traces every hot step as one graph, and changes no result."""

import re
import shutil
from pathlib import Path

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchslm
from tests.helpers import close, coil_kspace, imaging, line_mask, noisy_kspace
from torchslm import DoubleLoop, mri, nn
from torchslm.operators import native
from torchslm.variances import Sampling

MASK = line_mask(24)


class Recorder:
    """A backend that notes which functions it was given, and runs them as they were traced."""

    def __init__(self):
        self.steps, self.calls = set(), 0

    def __call__(self, graph, _):
        for node in graph.graph.nodes:
            self.steps.update(re.findall(r"line \d+, in (\w+)", node.stack_trace or ""))

        def run(*inputs):
            self.calls += 1
            return graph(*inputs)

        return run


@pytest.mark.slow
def test_every_hot_step_is_one_graph_and_gives_the_same(monkeypatch):
    """A graph break would raise, since steps are compiled with ``fullgraph``."""
    monkeypatch.setattr(native, "_kernels", None)
    kspace, recorder = coil_kspace(3, 24, 24), Recorder()
    solver, problem = DoubleLoop(variances=Sampling(4, probes=0), tol=0.05), imaging(8)
    with torchslm.compiled(backend=recorder):
        found, solved = mri.reconstruct(kspace, MASK), solver(*problem)
    calls, expected = recorder.calls, mri.reconstruct(kspace, MASK)
    close(found.image, expected.image, 1e-4)
    close(found.std, expected.std, 1e-3)
    close(solved.mean, solver(*problem).mean, 1e-6)
    assert recorder.calls == calls > 100
    sources = (path.read_text("utf-8") for path in Path(torchslm.__file__).parent.rglob("*.py"))
    marked = {name for text in sources for name in re.findall(r"@hot\s+def (\w+)", text)}
    assert len(marked) > 5
    assert marked <= recorder.steps


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_gradients_pass_through_compiled_steps_twice_and_through_a_checkpoint():
    kspace, layer = noisy_kspace(24, 24)[None, None].requires_grad_(), nn.Reconstruction("windows")

    def loss():
        image, std = layer(kspace, MASK)
        return image.abs().square().sum() + std.sum()

    def gradient(value):
        return torch.autograd.grad(value, kspace, retain_graph=True)[0]

    expected = gradient(loss())
    with torchslm.compiled(backend="aot_eager"):
        plain, checkpointed = loss(), checkpoint(loss, use_reentrant=False)
        close(gradient(plain), expected, 1e-3)
    close(torch.autograd.grad(plain, kspace)[0], expected, 1e-3)
    close(gradient(checkpointed), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="inductor needs a C++ compiler")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
def test_the_default_backend_solves():
    solver, problem = DoubleLoop(variances=Sampling(4, probes=0), tol=0.05), imaging(8)
    with torchslm.compiled():
        found = solver(*problem)
    expected = solver(*problem)
    close(found.mean, expected.mean, 1e-6)
    close(found.variance, expected.variance, 1e-6)


def test_an_unknown_backend_is_named_at_once():
    with pytest.raises(ValueError, match="got 'fastest'"):
        torchslm.compiled(backend="fastest")


def test_a_module_is_not_taken_for_a_backend():
    with pytest.raises(TypeError, match="positional"):
        torchslm.compiled(nn.Reconstruction())
