"""Operators under tracers and `torch.func`, against eager calls and dense formulas.

The other modules compare the eager calls with NumPy. The transforms take other code paths.
"""

import copy
import io

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from tests.helpers import close, pairs, randn
from torchslm import operators as ops
from torchslm.operators import sparse

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.[a-z_]*` is (deprecated|not supported)")

COMPLEX, SHAPE = torch.complex128, (6, 5)
POINTS = randn(7, 2).tanh() / 2
SPARSE = (randn(4, 5, dtype=COMPLEX) * (randn(4, 5) > 0)).to_sparse()
BUILDERS = {
    "Coils": lambda: ops.Coils(randn(3, *SHAPE, dtype=COMPLEX)),
    "Convolution": lambda: ops.Convolution(SHAPE, randn(3, 2)),
    "Diagonal": lambda: ops.Diagonal(randn(*SHAPE, dtype=COMPLEX)),
    "Differences": lambda: ops.Differences(SHAPE),
    "Differences-circular": lambda: ops.Differences((3, 1, 4), axes=(1, 0), circular=True),
    "Downsample": lambda: ops.Downsample(SHAPE, 2, average=True),
    "DualTree": lambda: ops.DualTree(SHAPE, 2),
    "Fourier": lambda: ops.Fourier(SHAPE, randn(5) > 0),
    "FunctionOperator": lambda: ops.FunctionOperator(torch.tril, torch.tril, SHAPE, SHAPE),
    "Identity": lambda: ops.Identity(SHAPE),
    "Imag": lambda: ops.Imag(SHAPE),
    "Kronecker": lambda: ops.Kronecker(ops.Matrix(randn(2, 3)), ops.Differences(4)),
    "Matrix": lambda: ops.Matrix(randn(4, 5, dtype=COMPLEX)),
    "Matrix-sparse": lambda: ops.Matrix(SPARSE),
    "NUFFT": lambda: ops.NUFFT(SHAPE, POINTS),
    "Radon": lambda: ops.Radon(SHAPE, [0.0, 1.0]),
    "Real": lambda: ops.Real(SHAPE),
    "Selection": lambda: ops.Selection(SHAPE, [1, 4, 4]),
    "Stack": lambda: ops.Stack([ops.Real(SHAPE).H, 2j * ops.Imag(SHAPE)]),
    "Wavelet": lambda: ops.Wavelet(SHAPE, levels=2),
    "Wavelet-axes": lambda: ops.Wavelet((5, 2, 4), "haar", levels=2, axes=(2, 0)),
    "WindowedFourier": lambda: ops.WindowedFourier((5, 2, 6), 4, axes=(2, 0), offset=(1, 2)),
}
ALL = pytest.mark.parametrize("name", BUILDERS)
TRACEABLE = pytest.mark.parametrize("name", [name for name in BUILDERS if name != "NUFFT"])


def as_function(method):
    """Tracers take no bound method but `forward`."""
    return lambda x: method(x)


def products(name, dtype=COMPLEX):
    """Each product of an operator, with two batches of its inputs."""
    operator = BUILDERS[name]()
    for method, shape in [
        (operator.forward, operator.in_shape),
        (operator.adjoint, operator.out_shape),
        (operator.normal, operator.in_shape),
    ]:
        x, v = randn(2, 3, *shape, dtype=dtype)
        yield as_function(method), x, v


def test_every_public_operator_is_here():
    assert {name.partition("-")[0] for name in BUILDERS} == set(ops.__all__) - {
        "LinearOperator",
        "uses_kernels",
    }


@ALL
@pytest.mark.parametrize("dtype", [torch.float64, COMPLEX], ids=["real", "complex"])
def test_vmap_and_jvp(name, dtype):
    for f, x, v in products(name, dtype):
        close(func.vmap(f, in_dims=-1)(x.movedim(0, -1)), f(x))
        close(func.vmap(lambda item, f=f: f(item.conj()))(x), f(x.conj()))
        value, tangent = func.jvp(f, (x,), (v,))
        close(value, f(x))
        close(tangent, f(v))


@ALL
def test_dual_tensors_and_gradients_for_each_item(name):
    for f, x, v in products(name):
        with forward_ad.dual_level():
            close(forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent, f(v))

        def loss(x, f=f):
            return pairs(f(x)).sin().sum()

        found = func.vmap(func.grad(loss))(x)
        close(found, torch.autograd.grad(loss(x.requires_grad_()), x)[0])


@TRACEABLE
def test_batched_gradients_of_an_eager_graph(name):
    f, x, v = next(products(name))
    y, cotangents = f(x.requires_grad_()), torch.stack([f(v), f(v.flip(0))])
    expected = torch.stack([torch.autograd.grad(y, x, c, retain_graph=True)[0] for c in cotangents])
    close(torch.autograd.grad(y, x, cotangents, is_grads_batched=True)[0], expected)


@TRACEABLE
def test_a_saved_trace_takes_new_inputs_and_gives_gradients(name):
    for f, x, v in products(name):
        file = io.BytesIO()
        torch.jit.save(torch.jit.trace(f, x[:2], check_trace=False), file)
        traced = torch.jit.load(io.BytesIO(file.getvalue()))
        found, expected = traced(v.requires_grad_()), f(v)
        close(found, expected)
        close(*(torch.autograd.grad(y, v, expected.detach())[0] for y in (found, expected)))


@TRACEABLE
def test_make_fx_records_no_write_in_place(name):
    """`linearize` folds a graph's constants, and gets wrong values if they are written to."""
    for f, x, v in products(name):
        graph = make_fx(f)(x)
        close(graph(v), f(v))
        called = [node.target for node in graph.graph.nodes if hasattr(node.target, "_schema")]
        assert not [target for target in called if target._schema.is_mutable]


def test_a_trace_still_checks_the_shape():
    with pytest.raises(ValueError, match="expects a shape ending in"):
        torch.jit.trace(ops.Wavelet(SHAPE), randn(6, 6))


def test_a_sparse_product_in_chunks(monkeypatch):
    monkeypatch.setattr(sparse, "_CHUNK", 3)
    x = randn(2, 5, dtype=COMPLEX)
    close(func.vmap(ops.Matrix(SPARSE))(x), x @ SPARSE.to_dense().T)


@pytest.mark.parametrize(
    ("name", "tensor"),
    [("Coils", "maps"), ("Convolution", "kernel"), ("Matrix-sparse", "values"), ("NUFFT", "mask")],
)
def test_transforms_over_an_operators_own_tensor(name, tensor):
    """AᴴA is quadratic in the tensor, so a central difference is its exact derivative."""
    operator = ops.NUFFT(SHAPE, POINTS, randn(7)) if name == "NUFFT" else BUILDERS[name]()
    own, x = getattr(operator, tensor), randn(*operator.in_shape, dtype=COMPLEX)
    step = randn(*own.shape, dtype=own.dtype, seed=1)
    # `functional_call` only calls `forward`.
    holder = ops.FunctionOperator(operator.normal, operator.normal, x.shape, x.shape)
    holder.operator = operator

    def normal(value):
        return func.functional_call(holder, {f"operator.{tensor}": value}, x)

    ends = torch.stack([own + step, own - step])
    plus, minus = (
        func.functional_call(operator.H @ operator, {f"inner.{tensor}": e}, x) for e in ends
    )
    close(normal(ends[0]), plus)
    close(func.vmap(normal)(ends), torch.stack([plus, minus]))
    close(func.jvp(normal, (own,), (step,))[1], (plus - minus) / 2)


@pytest.mark.parametrize("adjoint", [False, True])
def test_nufft_derivatives_by_the_trajectory_match_the_dense_transform(adjoint):
    operator = ops.NUFFT(SHAPE, POINTS)
    x = randn(2, *(operator.out_shape if adjoint else SHAPE), dtype=COMPLEX)
    pixels = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in SHAPE)).double()

    def ours(k):
        module, key = (operator.H, "operator.trajectory") if adjoint else (operator, "trajectory")
        return pairs(func.functional_call(module, {key: k}, x * k.sum())).sin().sum()

    def dense(k):
        matrix = (-2j * torch.pi * (k @ pixels.T)).exp() / len(pixels) ** 0.5
        y = (x * k.sum()).flatten(1) @ (matrix.conj() if adjoint else matrix.T)
        return pairs(y).sin().sum()

    def slope(f):
        return lambda k: func.jvp(f, (k,), (POINTS.flip(0),))[1]

    for transform in [
        func.grad,
        slope,
        lambda f: slope(slope(f)),
        lambda f: slope(func.grad(f)),
        lambda f: func.grad(slope(f)),
        lambda f: lambda k: func.vmap(func.grad(f))(torch.stack([k, -k])),
    ]:
        close(transform(ours)(POINTS), transform(dense)(POINTS), 1e-9)


def test_nufft_says_what_it_cannot_do():
    forward, adjoint, (normal, x, v) = products("NUFFT")
    for f, y, _ in (forward, adjoint):
        with pytest.raises(RuntimeError, match=r"NUFFT cannot be recorded by torch\.jit\.trace"):
            torch.jit.trace(f, y)
        with pytest.raises(RuntimeError, match="NUFFT cannot be recorded by make_fx"):
            make_fx(f)(y)
        with pytest.raises(RuntimeError, match="NUFFT cannot run under autograd's vectorize"):
            torch.autograd.functional.jacobian(lambda y, f=f: f(y).real, y, vectorize=True)
    close(torch.jit.trace(normal, x)(v), normal(v))


def test_nufft_keeps_its_toeplitz_product_through_casts_and_copies(monkeypatch):
    operator, x = ops.NUFFT(SHAPE, POINTS, randn(7)), randn(*SHAPE, dtype=COMPLEX)
    expected = operator.adjoint(operator(x))
    monkeypatch.delattr(ops.NUFFT, "forward")
    close(copy.deepcopy(torch.nn.Sequential(operator).float())[0].normal(x), expected, 1e-6)
