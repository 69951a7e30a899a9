"""Lanczos and sampled variances against exact ones, on the central 64×64 of k-space."""

from collections.abc import Sequence

import torch

from examples.paper.common import Curves, iterate, paper_model, parse, report
from torchslm.variances import Exact, Lanczos, Sampling


def main(argv: Sequence[str] | None = None) -> dict[str, Curves]:
    kspace, arguments = parse(__doc__, argv)
    kspace = kspace[tuple(slice(max(n // 2 - 32, 0), n // 2 + 32) for n in kspace.shape)]
    model, data = paper_model(kspace, 30 / 64)
    steps = [max(k * kspace.numel() // 64**2, 1) for k in (250, 750, 1500)]
    estimators = {"exact": Exact(), "32 draws": Sampling()}
    estimators |= {f"Lanczos, k = {k}": Lanczos(k) for k in steps}
    z, errors = {}, {}
    for name, variances in estimators.items():
        # The first outer iteration uses no variances, so all estimators meet the same γ.
        first, errors[name] = iterate(model, data, 1, variances=variances)
        z[name] = torch.cat([first.predict(t.operator).variance.flatten() for t in model.terms])
        errors[name] += iterate(model, data, 2, first, variances=variances)[1]

    order = z["exact"].argsort()[int((z["exact"] == 0).sum()) :]
    ratios = {name: (values / z["exact"])[order] for name, values in z.items()}
    for name, ratio in ratios.items():
        print(
            f"{name}: mean ratio {ratio.mean():.3f}, median error {(ratio - 1).abs().median():.1%}"
        )
    fifths = {n: [float(part.mean()) for part in r.tensor_split(5)] for n, r in ratios.items()}
    panels = {
        "estimate / truth, by fifth of the true variance": fifths,
        "error of the mean": errors,
    }
    return report(arguments.out / "variances.png", panels, "fifth, or outer iteration")


if __name__ == "__main__":
    main()
