"""Bound A against bound B, with sampled variances and with the paper's Lanczos ones."""

from collections.abc import Sequence

from examples.paper.common import Curves, iterate, paper_model, parse, report
from torchslm.variances import Lanczos, Sampling


def main(argv: Sequence[str] | None = None) -> dict[str, Curves]:
    kspace, arguments = parse(__doc__, argv)
    (model, data), phi, errors, changes = paper_model(kspace), {}, {}, {}
    estimators = {"sampling": (Sampling(16), 20), "Lanczos": (Lanczos(kspace.shape[-1] // 2), 5)}
    for method, (variances, count) in estimators.items():
        for bound in "AB":
            name = f"{bound}, {method}"
            posterior, errors[name] = iterate(model, data, count, variances=variances, bound=bound)
            phi[name] = [float(iteration.phi) for iteration in posterior.history]
            changes[name] = [float(iteration.gamma_change) for iteration in posterior.history]
    lowest = min(map(min, phi.values()))
    excess = {name: [value - lowest for value in values] for name, values in phi.items()}
    panels = {"φ above its lowest": excess, "change in γ": changes, "error of the mean": errors}
    return report(arguments.out / "bounds.png", panels)


if __name__ == "__main__":
    main()
