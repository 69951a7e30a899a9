"""The learned prior: a network gives the centre and the local weights of the model."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchslm._utils.checks import require
from torchslm._utils.tensors import per_item, total
from torchslm.callbacks import Callback
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.priors.corners import with_corners
from torchslm.mri.priors.data_consistency import NormalEquations
from torchslm.mri.priors.network import Network
from torchslm.mri.priors.weights import SHIPPED, load_network

_START_STEPS = 20
# The network's share of the image. The windows' image keeps the rest: their errors differ, and the
# windows' does not depend on how like the training data a scan is.
_TRUST = 0.75
# The network sees one frame at a time, so the windows count for more where frames are joint.
_JOINT_STEPS, _JOINT_TRUST = 28, 0.55


class Learned(Prior):
    """With the shipped weights, unless it is given a `network`."""

    def __init__(self, network: Network | None = None) -> None:
        self._network = network

    def estimate(self, scan: CalibratedScan, callbacks: Sequence[Callback] = ()) -> PriorImage:
        data, device = NormalEquations(scan), scan.kspace.device
        network = _shipped(device) if self._network is None else self._network
        if network.gains.device != device:
            network = deepcopy(network).to(device)
        steps, trust = (_JOINT_STEPS, _JOINT_TRUST) if scan.joint else (_START_STEPS, _TRUST)
        start = anneal(data, steps)
        if scan.weights is not None:
            data, weighted = NormalEquations(_evened(scan, scan.weights)), data
            start = start * (weighted.scale / data.scale)
        image = network(data, start, callbacks=callbacks)
        for callback in callbacks:
            callback.on_end()
        require(
            image.isfinite(), "the learned prior gave NaN or infinite values; check its weights"
        )
        image = with_corners(start.lerp(image, trust), data)
        return PriorImage(image * data.scale)

    def fingerprint(self) -> list[object]:
        network = _shipped(torch.device("cpu")) if self._network is None else self._network
        return [*super().fingerprint(), *network.state_dict().values()]

    def for_a_layer(self, given: object) -> object:
        if self._network is not None:
            return self._network
        # "auto" stays a name, since it stands for other priors on other scans.
        return load_network(SHIPPED) if given == "learned" else given


def _evened(scan: CalibratedScan, weights: Tensor) -> CalibratedScan:
    """With weights that vary less: the network counts on the data being put back."""
    ndim, taken = len(scan.samples) + 1, scan.mask & (weights > 0)
    typical = (total(weights.where(taken, 1).log(), ndim) / total(taken, ndim)).exp()
    evened = (weights / per_item(typical, ndim)).sqrt()
    return replace(scan, weights=evened.clamp_max(1), noise_std=scan.noise_std / typical)


@cache
def _shipped(device: torch.device) -> Network:
    # Tensors made in inference mode could not take part in a later call's graph.
    with torch.inference_mode(False):
        return load_network(SHIPPED).requires_grad_(False).to(device)
