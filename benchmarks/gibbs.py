"""How far the variational posterior of the sagittal head is from the exact one."""

from benchmarks import scans
from torchslm import Gibbs, mri
from torchslm.monitor import ProgressBar


def main() -> None:
    kspace = scans.sagittal()
    truth, result = (
        mri.to_image(kspace),
        mri.reconstruct(kspace, scans.benchmark_mask(), prior="wavelet-tv", draws=32),
    )
    posterior = result.posterior
    sampler = Gibbs(samples=200, burn_in=30, chains=2, callbacks=[ProgressBar()])
    exact = sampler(result.model, result.y)
    sizes = exact.effective_sample_size
    distance = ((posterior.mean - exact.mean).abs().square() / exact.variance).mean().sqrt()
    print(f"R-hat: median {exact.r_hat.median():.3f}, largest {exact.r_hat.max():.3f}")
    print(f"effective sample size: median {sizes.median():.0f}, smallest {sizes.min():.0f}")
    print(f"distance of the means: {distance:.3f} exact standard deviations, root mean square")
    print(f"  of which Monte Carlo error: about {(1 / sizes).mean().sqrt():.3f}")
    print(f"variational / exact variance: {posterior.variance.mean() / exact.variance.mean():.3f}")
    errors = [float(mri.error(x, truth)) for x in (result.image, posterior.mean, exact.mean)]
    print(
        "error of the image, the variational mean and the exact mean:",
        *(f"{e:.4f}" for e in errors),
    )


if __name__ == "__main__":
    main()
