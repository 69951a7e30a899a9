"""One sparse linear model for all the frames of a slice."""

from torch import Tensor

from torchslm.model import SparseLinearModel, Term
from torchslm.operators import LinearOperator
from torchslm.operators.frames import Frames
from torchslm.potentials import Laplace


def joint_model(
    encoding: LinearOperator, terms: list[Term], noise_std: Tensor
) -> SparseLinearModel:
    """From the parts of a model whose batch is the frames. The unknown is ``(frames, *shape)``."""
    frames = len(noise_std)
    grouped = [_grouped(term, frames) for term in terms]
    return SparseLinearModel(Frames(encoding, frames), grouped, noise_std)


def _grouped(term: Term, frames: int) -> Term:
    """From Σ τ|s| over the frames to √frames · ‖τ·s‖, which is the same where they are equal.

    A coefficient that is large in one frame then costs little in the others. The term's own groups,
    if any, must lie along its first axis.
    """
    assert isinstance(term.potential, Laplace)
    tau, merged = term.potential.tau, not term._grouping.trivial
    common = tau.log().mean(0).exp()
    weights = (tau / common).unsqueeze(1) if merged else tau / common
    operator = Frames(term.operator, frames, weights, merged)
    offset = None if term.offset is None else (weights * term.offset).reshape(operator.out_shape)
    return Term(operator, Laplace(frames**0.5 * common), 0, offset)
