"""Student's t potentials against Laplace ones of the same variance."""

from collections.abc import Sequence

from examples.paper.common import Curves, iterate, paper_model, parse, report
from torchslm import SparseLinearModel, Term
from torchslm.potentials import StudentT
from torchslm.variances import Sampling


def main(argv: Sequence[str] | None = None) -> dict[str, Curves]:
    kspace, arguments = parse(__doc__, argv)
    laplace, data = paper_model(kspace)
    models = {"Laplace": laplace}
    for nu in (5, 2.1, 2.01, 2.001):
        terms = [
            Term(term.operator, StudentT(nu * term.potential.tau**2 / (2 * (nu - 2)), nu))
            for term in laplace.terms
        ]
        models[f"ν = {nu}"] = SparseLinearModel(laplace.operator, terms, laplace.noise_std)
    variances = Sampling(8, tol=0.03)
    errors = {name: iterate(m, data, 8, variances=variances)[1] for name, m in models.items()}
    return report(arguments.out / "student.png", {"error of the mean": errors})


if __name__ == "__main__":
    main()
