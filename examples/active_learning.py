"""Sparse logistic regression on the Wisconsin breast cancer data, asking for few labels."""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from torch import Tensor

from examples.common import parse
from torchslm import DoubleLoop, SparseLinearModel, Term
from torchslm.operators import Identity, Matrix
from torchslm.potentials import Bernoulli, Laplace


def learning_curve(
    features: Tensor, labels: Tensor, queries: int, seed: int, active: bool
) -> Tensor:
    """The test error after each label. Half of the data is the pool, and half is the test set."""
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed)).tolist()
    pool, test, known, errors = order[::2], order[1::2], [], []
    prior, choice = Term(Identity(features.shape[1]), Laplace(1.5)), 0
    for _ in range(queries):
        known.append(pool.pop(choice))
        likelihood = Term(Matrix(features[known]), Bernoulli(1.0, labels[known]))
        posterior = DoubleLoop(tol=0.05)(SparseLinearModel(None, [likelihood, prior]), None)
        errors.append((labels[test] * (features[test] @ posterior.mean) <= 0).double().mean())
        if active:
            # The case whose class is least certain, given the spread of its score.
            scores = posterior.predict(Matrix(features[pool]))
            choice = int((scores.mean.abs() / scores.std).argmin())
    return torch.stack(errors).cpu()


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    arguments = parse(__doc__, argv)
    queries, seeds = (12, 3) if arguments.small else (30, 8)
    x, classes = (torch.tensor(a).to(arguments.device) for a in load_breast_cancer(return_X_y=True))
    features = torch.cat([(x - x.mean(0)) / x.std(0), torch.ones_like(x[:, :1])], dim=1)
    figure = Figure(layout="constrained")
    axes, final = figure.subplots(), {}
    for name in ("random", "active"):
        curves = [
            learning_curve(features, 2 * classes - 1, queries, seed, name == "active")
            for seed in range(seeds)
        ]
        mean = torch.stack(curves).mean(0)
        axes.plot(range(1, queries + 1), mean.tolist(), label=name)
        final[name] = float(mean[-1])
    axes.set(xlabel="labels", ylabel=f"test error, mean of {seeds} splits", ylim=(0, 0.25))
    axes.legend()
    figure.savefig(arguments.out / "active_learning.png")
    print(", ".join(f"{name} {value:.4f}" for name, value in final.items()))
    return final


if __name__ == "__main__":
    main()
