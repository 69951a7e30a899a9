"""Where the solvers that return a posterior begin."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchslm.model.problem import Problem
from torchslm.potentials.bounds import Width
from torchslm.solvers.results import Estimate, Posterior
from torchslm.variances.base import Covariance


@dataclass(frozen=True, kw_only=True, eq=False)
class Start(Estimate):
    """A mean to start from, for a model whose variances are roughly known."""

    variances: Sequence[Tensor]
    """For each term, the variances z of its groups."""


def start_at(mean: Tensor, variances: Sequence[Tensor]) -> Start:
    nothing = mean.real.new_zeros(())
    return Start(
        mean=mean,
        objective=nothing,
        converged=True,
        converged_items=nothing == 0,
        history=(),
        variances=variances,
    )


def start_from(
    problem: Problem, init: Posterior | Estimate | None
) -> tuple[Tensor, list[Tensor], list[Width], Covariance | None]:
    """The mean, the groups' variances, their widths, and a covariance for a warm start."""
    space, sites = problem.space, problem.sites
    shapes = [(*space.batch, *site.grouping.shape) for site in sites]
    if init is None or isinstance(init, Estimate):
        known = init.variances if isinstance(init, Start) else [site.typical for site in sites]
        z = [x.detach().expand(shape) for x, shape in zip(known, shapes, strict=True)]
        widths = [site.potential._width(x) for site, x in zip(sites, z, strict=True)]
        u = space.zeros() if init is None else problem.adopt(init.mean.detach())
        return u, z, widths, None
    if not isinstance(init, Posterior):
        raise TypeError(f"init must be a Posterior or an Estimate, got {type(init).__name__}")
    u = problem.adopt(init.mean.detach())
    if [gamma.shape for gamma in init.gamma] != shapes:
        raise ValueError("init comes from a model with other terms or groups")
    real = space.reference.real
    widths = [Width(*(part.to(real) for part in width)) for width in init._widths]
    return u, [z.to(real) for z in init._z], widths, init._covariance
