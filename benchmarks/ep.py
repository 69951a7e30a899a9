"""How far the marginals of `EP` and `DoubleLoop` are from those of `Gibbs`, on real tables."""

from collections.abc import Iterator

import torch
from sklearn.datasets import load_breast_cancer, load_diabetes
from torch import Tensor

from torchslm import EP, DoubleLoop, Gibbs, Prediction, SparseLinearModel, Term
from torchslm.operators import Identity, Matrix
from torchslm.potentials import Bernoulli, Gaussian, Laplace, Potential, StudentT

Case = tuple[SparseLinearModel, Tensor | None, Tensor]


def standardised(table: object) -> Tensor:
    values = torch.tensor(table)
    return (values - values.mean(0)) / values.std(0)


def logistic(prior: Potential) -> Case:
    """Breast cancer: 569 labels and 30 features. Returns the model, its y and the features."""
    table, labels = load_breast_cancer(return_X_y=True)
    features = standardised(table)
    terms = [Term(Matrix(features), Bernoulli(1.0, 2 * labels - 1)), Term(Identity(30), prior)]
    return SparseLinearModel(None, terms), None, features


def linear(prior: Potential, rows: int) -> Case:
    """Diabetes, with the products of its 10 features: 55 in all, fitted on the first `rows`."""
    table, target = map(standardised, load_diabetes(return_X_y=True))
    first, second = torch.triu_indices(10, 10, 1)
    features = torch.cat([table, table[:, first] * table[:, second]], 1)
    model = SparseLinearModel(Matrix(features[:rows]), [Term(Identity(55), prior)], 0.7)
    return model, target[:rows], features


def compare(found: Prediction, draws: Tensor) -> tuple[Tensor, Tensor]:
    """For each element, its std over that of the draws, and their share in its 90% interval."""
    low, high = found.interval(0.9)
    return found.std / draws.std(0), ((draws > low) & (draws < high)).double().mean(0)


def cases() -> Iterator[tuple[str, Case]]:
    yield "logistic, `Gaussian(1)`", logistic(Gaussian(1.0))
    yield "logistic, `Laplace(1)`", logistic(Laplace(1.0))
    yield "linear, 442 rows, `Laplace(20)`", linear(Laplace(20.0), 442)
    yield "linear, 40 rows, `Laplace(20)`", linear(Laplace(20.0), 40)
    yield "linear, 40 rows, `StudentT(400, 3)`", linear(StudentT(400.0, 3.0), 40)


def main() -> None:
    print("| model | solver | std of u | coverage, % | std of predictions | coverage, % |")
    print("| --- " * 6 + "|")
    for name, (model, y, features) in cases():
        draws = Gibbs(samples=1000, burn_in=200, chains=16)(model, y).draws.flatten(0, 1)
        for solver in (EP(), DoubleLoop()):
            posterior, cells = solver(model, y), [name, f"`{type(solver).__name__}`"]
            predicted = posterior.predict(Matrix(features))
            for ratio, held in (compare(posterior, draws), compare(predicted, draws @ features.T)):
                worst = ratio[ratio.log().abs().argmax()]
                cells.append(f"{ratio.median():.2f} ({worst:.2f})")
                cells.append(f"{100 * held.mean():.0f} ({100 * held.min():.0f})")
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
