import subprocess
import sys
from functools import cache

import pytest
import torch

from tests.helpers import close, randn
from tests.operators.contract import Case, Contract, cases
from torchslm.operators import DualTree
from torchslm.operators.dual_tree_filters import load_pytorch_wavelets


@cache
def peer(levels):
    library, default = load_pytorch_wavelets(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        return library.DTCWTForward(J=levels)
    finally:
        torch.set_default_dtype(default)


def reference(x, levels):
    if x.dtype.kind == "c":
        return reference(x.real, levels) + 1j * reference(x.imag, levels)
    low, details = peer(levels)(torch.tensor(x)[None, None])
    pairs = load_pytorch_wavelets().dtcwt.lowlevel.q2c(low)
    parts = [*details, *(torch.stack(pair, -1) for pair in pairs)]
    return torch.cat([part.reshape(-1, 2) for part in parts]).T.numpy()


def dual_tree(shape, levels):
    return Case(lambda: DualTree(shape, levels), lambda x: reference(x, levels))


case = cases(even=dual_tree((8, 8), 2), odd=dual_tree((5, 11), 3), one_level=dual_tree((3, 6), 1))


class TestContract(Contract):
    pass


@pytest.mark.parametrize("shape", [(29, 29), (256, 230), (640, 372)])
def test_the_adjoint_is_exact_at_scan_sizes(shape):
    operator = DualTree(shape, 4)
    x, y = randn(*shape), randn(*operator.out_shape, seed=1)
    close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum(), 1e-11)


def test_only_the_approximation_sees_a_constant():
    operator = DualTree((16, 24), 2)
    size, level = operator(torch.ones(16, 24)).norm(dim=0), operator.level_map()
    assert level.bincount().tolist() == [6 * 8 * 12, 6 * 4 * 6, 2 * 4 * 6]
    assert size[level < 2].max() < 1e-5 < 1 < size[level == 2].mean()


@pytest.mark.slow
def test_importing_leaves_no_stand_in_behind():
    script = (
        "import sys; from torchslm.operators import DualTree; DualTree((8, 8));"
        "print('pytorch_wavelets' in sys.modules, 'pkg_resources' in sys.modules)"
    )
    command = [sys.executable, "-W", "error", "-c", script]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "True False\n"
