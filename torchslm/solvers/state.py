"""A posterior as plain tensors and numbers, from which it comes back without a solve."""

from dataclasses import asdict
from typing import Any

import torch

from torchslm.callbacks import Iteration
from torchslm.model import SparseLinearModel
from torchslm.model.precision import Precision
from torchslm.model.problem import Problem
from torchslm.potentials.bounds import Width
from torchslm.solvers.results import Posterior
from torchslm.variances import Exact, Lanczos, Sampling
from torchslm.variances.sampling import Draws

_ESTIMATORS = {kind.__name__: kind for kind in (Exact, Lanczos, Sampling)}


def state_of(posterior: Posterior) -> dict[str, Any]:
    """All but the model and y. Draws are kept; a factorisation is cheaper to redo than to store."""
    covariance, kind = posterior._covariance, type(posterior._estimator)
    if kind not in _ESTIMATORS.values():
        raise TypeError(f"a posterior by {kind.__name__} cannot be stored, as that needs its code")
    return {
        "mean": posterior.mean.detach(),
        "variance": posterior.variance.detach(),
        "widths": [width._asdict() for width in posterior._widths],
        "z": posterior._z,
        "log_fit": posterior._log_fit,
        "forces": posterior._forces,
        "converged_items": posterior.converged_items,
        "history": [dict(vars(iteration)) for iteration in posterior.history],
        "estimator": kind.__name__,
        "settings": asdict(posterior._estimator),  # type: ignore[call-overload]
        "draws": torch.cat(covariance.chunks) if isinstance(covariance, Draws) else None,
    }


@torch.no_grad()
def restored(model: SparseLinearModel, y: Any, state: dict[str, Any]) -> Posterior:
    widths = [Width(**width) for width in state["widths"]]
    precision = Precision(Problem(model, y), [1 / width.gamma for width in widths])
    estimator = _ESTIMATORS[state["estimator"]](**state["settings"])
    if isinstance(estimator, Sampling):
        covariance: Any = Draws(precision, estimator, None, solved=state["draws"])
    else:
        covariance = estimator._fit(precision, None)
    return Posterior(
        mean=state["mean"],
        variance=state["variance"],
        gamma=tuple(width.gamma for width in widths),
        converged=bool(state["converged_items"].all()),
        converged_items=state["converged_items"],
        method=covariance.method,
        history=tuple(Iteration(**iteration) for iteration in state["history"]),
        _z=state["z"],
        _widths=widths,
        _covariance=covariance,
        _estimator=estimator,
        _draws=covariance.chunks if isinstance(estimator, Sampling) else (),
        _log_fit=state["log_fit"],
        _forces=state.get("forces"),
    )


def problem_of(posterior: Posterior) -> tuple[SparseLinearModel, Any]:
    """The model and the y that a posterior belongs to."""
    problem = posterior._covariance.precision.problem
    terms, likelihood = [site.term for site in problem.sites], problem.likelihood
    if likelihood is None:
        return SparseLinearModel(None, terms), None
    noise_std = likelihood.noise_std.detach()
    return SparseLinearModel(likelihood.block.operator, terms, noise_std), likelihood.y
