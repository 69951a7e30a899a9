"""`check_operator`, and what our own operators promise beyond it.

A test module subclasses `Contract` and defines `case`.
"""

import copy
import pickle
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.helpers import close, pairs, randn, real_matrix
from torchslm.testing import check_operator

FAKE_GPU = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="fake CUDA tensors need a driver in older releases"
)
FIELDS = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)


@dataclass
class Case:
    build: Callable
    reference: Callable
    """The same map on one NumPy array, written independently."""

    def expected(self, x):
        return torch.tensor(self.reference(x.numpy()).copy())


def cases(**named):
    return pytest.fixture(params=list(named.values()), ids=list(named), name="case")(
        lambda request: request.param
    )


class Contract:
    @FIELDS
    def test_passes_the_public_kit(self, case, dtype):
        check_operator(case.build(), case.reference, dtypes=[dtype])

    @FIELDS
    def test_adjoint_and_normal_match_the_dense_matrix(self, case, dtype):
        operator = case.build()
        matrix = real_matrix(case.expected, operator.in_shape, dtype)
        x = randn(*operator.in_shape, dtype=dtype)
        y = randn(*operator.out_shape, dtype=case.expected(x).dtype, seed=1)

        def in_field(v):
            return pairs(v.to(dtype) if dtype.is_complex else v.real)

        close(in_field(operator.adjoint(y)), matrix.T @ pairs(y))
        close(in_field(operator.H(y)), matrix.T @ pairs(y))
        close(in_field(operator.normal(x)), matrix.T @ matrix @ pairs(x))

    def test_precision_follows_the_input(self, case):
        operator = case.build()
        x = randn(*operator.in_shape, dtype=torch.complex64)
        for result in (operator(x), operator.normal(x), operator.adjoint(operator(x))):
            assert result.dtype.to_real() == torch.float32
        close(operator(x), case.expected(x.cdouble()), 1e-5)

    @pytest.mark.filterwarnings("ignore:Complex modules are a new feature")
    def test_survives_casts_and_copies(self, case):
        x = randn(*case.build().in_shape, dtype=torch.complex128)
        for operator, tol in [
            (case.build().to(torch.float64), 1e-10),
            (case.build().to(torch.complex128), 1e-10),
            (case.build().float().double(), 1e-6),
            (copy.deepcopy(case.build()), 1e-10),
            (pickle.loads(pickle.dumps(case.build())), 1e-10),
        ]:
            close(operator(x), case.expected(x), tol)

    def test_wrong_shape_is_named(self, case):
        operator = case.build()
        with pytest.raises(ValueError, match="expects a shape ending in"):
            operator(randn(*operator.in_shape[:-1], operator.in_shape[-1] + 1))

    def test_makes_no_tensor_on_the_default_device(self, case):
        operator = case.build()
        x = randn(2, *operator.in_shape, dtype=torch.complex128)
        with torch.device("meta"):
            results = operator.adjoint(operator(x)), operator.normal(x)
        close(results[0], results[1])

    @FAKE_GPU
    def test_stays_on_a_fake_gpu(self, case):
        operator = case.build()
        with FakeTensorMode(allow_non_fake_inputs=True):
            x = torch.empty(2, *operator.in_shape, dtype=torch.complex64, device="cuda")
            assert operator.adjoint(operator(x)).device.type == "cuda"
            assert operator.normal(x).device.type == "cuda"

    @pytest.mark.cuda
    def test_on_cuda(self, case):
        operator = case.build()
        x = randn(2, *operator.in_shape, dtype=torch.complex128)
        expected = operator(x), operator.normal(x)
        operator, x = operator.cuda(), x.cuda()
        close(operator(x), expected[0])
        close(operator.adjoint(operator(x)), expected[1])
        close(operator.normal(x), expected[1])
