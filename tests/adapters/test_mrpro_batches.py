"""MRpro's operators through the adapter, against MRpro itself on one item at a time."""

import pytest
import torch
from mrpro import operators as theirs

from tests.helpers import close, pairs, randn
from torchslm.adapters.mrpro import Operator

COMPLEX, SHAPE = torch.complex64, (1, 1, 1, 4, 6)
BUILDERS = {
    "new first axis": lambda: theirs.FiniteDifferenceOp(dim=(-2, -1), mode="forward"),
    "axes from the front": lambda: theirs.FastFourierOp(dim=(3, 4)),
    "fixed rank": lambda: theirs.RearrangeOp("a b c y x -> x a b c y"),
    "patches": lambda: theirs.PatchOp(dim=-1, patch_size=2, stride=2, domain_size=6),
    "broadcast input": lambda: theirs.SensitivityOp(randn(2, 3, 1, 4, 6, dtype=COMPLEX)),
    "zero": lambda: theirs.ZeroOp(),
}


@pytest.mark.parametrize("batch", [(), (1,), (2,), (3, 2)])
@pytest.mark.parametrize("name", BUILDERS)
def test_any_batch(name, batch):
    original = BUILDERS[name]()
    operator = Operator(original, SHAPE)
    x = randn(*batch, *SHAPE, dtype=COMPLEX)
    y = randn(*batch, *operator.out_shape, dtype=COMPLEX, seed=1)
    expected = torch.stack([original(item)[0] for item in x.reshape(-1, *SHAPE)])
    close(operator(x), expected.reshape(y.shape), 1e-6)
    assert operator.adjoint(y).shape == x.shape
    close(pairs(operator.adjoint(y)) @ pairs(x), pairs(y) @ pairs(expected.to(COMPLEX)), 1e-5)


def test_differences_of_two_images_and_of_none():
    operator = Operator(BUILDERS["new first axis"](), SHAPE)
    x = randn(2, *SHAPE, dtype=COMPLEX)
    steps = [x.diff(dim=axis, append=0 * x.narrow(axis, 0, 1)) for axis in (-2, -1)]
    close(operator(x), torch.stack(steps, 1), 1e-6)
    assert operator.normal(x[:0]).shape == (0, *SHAPE)


def test_a_shape_that_the_operator_does_not_act_on():
    operator = Operator(BUILDERS["broadcast input"](), (2, 3, 1, 4, 6))
    with pytest.raises(ValueError, match="SensitivityOp returns shape"):
        operator.adjoint(randn(*operator.out_shape, dtype=COMPLEX))
