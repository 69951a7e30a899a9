"""The error curves of the report."""

from torch import Tensor

from torchslm import mri
from torchslm.monitor.progress import progress
from torchslm.monitor.report import Curve
from torchslm.mri.baselines import BASELINES


def error_curves(
    kspace: Tensor, own: dict[str, dict[int, Tensor]], counts: list[int], center: int, prior: str
) -> dict[str, Curve]:
    """The error on one fully sampled slice, for our `own` masks and for the baselines."""
    width, truth = kspace.shape[-1], mri.to_image(kspace[0])
    masks = own | {
        name: {lines: make(width, lines, center) for lines in counts}
        for name, make in BASELINES.items()
    }
    curves: dict[str, Curve] = {name: {} for name in masks}
    with progress("baselines", sum(map(len, masks.values())), "masks") as bar:
        for name, family in masks.items():
            for lines, mask in family.items():
                image = mri.reconstruct(kspace, mask, prior=prior, uncertainty=False).image
                curves[name][lines] = float(mri.error(image, truth))
                bar.update()
    return curves


def central_lines(mask: Tensor) -> int:
    """The size of the widest low-pass mask that a mask of columns contains."""
    width, mask = len(mask), mask.cpu()
    fits = (n for n in range(int(mask.sum()), 0, -1) if mask[mri.masks.low_pass(width, n)].all())
    return next(fits, 0)
