"""A user's own module as the prior, with the data put back after each call of it."""

import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from torchslm._utils.tensors import abs2, choose, total
from torchslm.callbacks import Callback
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.priors.annealing import anneal, shrunk_jointly
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.mri.priors.module_call import ModuleCall
from torchslm.mri.uncertainty.holdout import holdout_mask

_START_STEPS, _DENOISING_STEPS, _MOST_CALLS = 16, 12, 6
# In units of the image's root mean square: the first noise level, the lowest, and a module's error.
_FIRST, _LOWEST, _DOUBT = 0.08, 0.01, 0.1


class PlugIn(Prior):
    """A denoiser, ``module(x, sigma)``, refines the windows' image at a falling noise level.

    A ``module(x)`` starts from the zero-filled image, as most were trained to. Hidden lines choose
    how many times it is applied.
    """

    def __init__(self, module: Callable[..., Tensor]) -> None:
        self._module, self._call = module, ModuleCall(module)

    def estimate(self, scan: CalibratedScan, callbacks: Sequence[Callback] = ()) -> PriorImage:
        data = NormalEquations(scan)
        if self._call.takes_level:
            image = self._denoised(data, callbacks)
        else:
            calls, image = self._best_calls(scan), data.start
            for index, x in enumerate(islice(self._repeated(data), int(calls.max()))):
                data.report(callbacks, index, image, x, time.perf_counter())
                image = choose(index < calls, x, image)
        for callback in callbacks:
            callback.on_end()
        return PriorImage(image * data.scale)

    def fingerprint(self) -> list[object]:
        if isinstance(self._module, nn.Module):
            return [*super().fingerprint(), self._module, *self._module.state_dict().values()]
        # Nothing tells whether a function is the one that it was, so no checkpoint may match.
        return [time.time_ns()]

    def _denoised(self, data: NormalEquations, callbacks: Sequence[Callback]) -> Tensor:
        last = (data.noise_std / 2).clamp(_LOWEST, _FIRST)
        x = ahead = anneal(data, _START_STEPS)
        for step in range(_DENOISING_STEPS):
            started = time.perf_counter()
            level = _FIRST * (last / _FIRST) ** (step / (_DENOISING_STEPS - 1))
            new = data(_tied(self._call(ahead, data.ndim, level), data, step, level), level)
            data.report(callbacks, step, x, new, started)
            x, ahead = new, torch.lerp(x, new, 1.5)
        return x

    def _repeated(self, data: NormalEquations) -> Iterator[Tensor]:
        x, doubt = data.start, torch.full_like(data.noise_std, _DOUBT)
        for step in range(_MOST_CALLS):
            x = data(_tied(self._call(x, data.ndim, None), data, step, doubt), doubt, 8)
            yield x

    @torch.no_grad()
    def _best_calls(self, scan: CalibratedScan) -> Tensor:
        hidden = holdout_mask(scan)
        data, predicted = NormalEquations(scan.restricted_to(~hidden)), scan.restricted_to(hidden)
        misfits = [
            total(
                abs2(predicted.y / _like_samples(data, scan) - predicted.encoding(x)),
                1 + len(scan.samples),
            )
            for x in self._repeated(data)
        ]
        return 1 + torch.stack(misfits).argmin(0)


def _tied(x: Tensor, data: NormalEquations, step: int, level: Tensor) -> Tensor:
    """The module sees one frame at a time, so joint frames are shrunk together after it."""
    return shrunk_jointly(x, data, step, level) if data.scan.joint else x


def _like_samples(data: NormalEquations, scan: CalibratedScan) -> Tensor:
    """Each item's scale, shaped to broadcast over its k-space."""
    return data.scale.reshape(*scan.batch, *(1,) * (1 + len(scan.samples)))
