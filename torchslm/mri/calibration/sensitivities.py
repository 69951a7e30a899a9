"""One slice's coil maps, in its virtual coils."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslm._utils.tensors import abs2, ratio
from torchslm.mri.calibration.centre import central_block, low_resolution
from torchslm.mri.calibration.echo import echo_shift, rolled
from torchslm.mri.calibration.espirit import coil_maps
from torchslm.mri.calibration.virtual_coils import VirtualCoils, mix
from torchslm.mri.data.scan import Scan


@dataclass(frozen=True)
class Sensitivities:
    """The fields are those of `CalibratedScan`, whose `factor` has `gain` as its size."""

    maps: Tensor
    gain: Tensor
    second_maps: Tensor | None = None
    rss_noise: Tensor | None = None
    unmixing: Tensor | None = None

    @classmethod
    def given(cls, maps: Tensor, coils: VirtualCoils) -> "Sensitivities":
        """From the user's maps of the scanner's coils. They keep their graph."""
        maps = mix(coils.mixing, maps)
        gain = _norm(maps)
        return cls(ratio(maps, gain), ratio(torch.ones_like(gain), gain))

    @classmethod
    def estimated(
        cls, scans: Sequence[Scan], centres: Sequence[Tensor], coils: VirtualCoils, sets: int
    ) -> "Sensitivities":
        """From centred scans of any contrasts, each with its `central_block` in `centres`."""
        if coils.mixing.shape == (1, 1):
            one = centres[0].new_ones(1, *scans[0].shape)
            return cls(one, one.real[0], unmixing=coils.unmixing)
        low = low_resolution(centres[0], scans[0].shape)
        maps, others = low.new_ones(1, *scans[0].shape), []
        if len(coils.mixing) > 1:
            virtual = [scan.with_kspace(mix(coils.mixing, scan.kspace)) for scan in scans]
            blocks = [mix(coils.mixing, centre) for centre in centres]
            maps, *others = coil_maps(virtual, blocks, coils.noise_std, sets)
        gain = _gain(low, maps, coils)
        second = others[0] if others else None
        return cls(maps, gain, second, _rss_noise(maps, gain, coils), coils.unmixing)

    @classmethod
    def of_reference(cls, reference: Scan, coils: VirtualCoils, sets: int) -> "Sensitivities":
        """From a scan of its own, whose gain and noise need not be those of the image's scan."""
        reference = rolled(reference, echo_shift(reference))
        coils = replace(coils, noise_std=coils.noise_of(reference))
        return cls.estimated([reference], [central_block(reference)], coils, sets)


def reference_of(scan: Scan) -> Scan | None:
    """A slice's reference as a scan, if it has one that it needs."""
    if scan.reference is None or scan.maps is not None or scan.coils == 1:
        return None
    mask = scan.reference.ne(0).any(0, keepdim=True)
    return Scan.of(scan.reference, mask, scan.shape) if bool(mask.any()) else None


def _gain(low: Tensor, maps: Tensor, coils: VirtualCoils) -> Tensor:
    """What brings the image to the root sum of squares of the coils as they were measured.

    The second factor makes up for what compression dropped, as the centre's images `low` show it.
    """
    gain = _norm(mix(coils.unmixing, maps))
    if len(coils.mixing) == len(low):
        return gain
    low = low / low.abs().max()
    kept = mix(coils.unmixing @ coils.mixing, low)
    whole, kept = (abs2(x).sum(0) for x in (low, kept))
    # Outside the object the quotient would be one of noise.
    floor = 1e-3 * whole.mean()
    return gain * ((whole + floor) / (kept + floor)).clamp(0.25, 16).sqrt()


def _rss_noise(maps: Tensor, gain: Tensor, coils: VirtualCoils) -> Tensor:
    own = mix(coils.unmixing, maps)
    variance = ratio(abs2(mix(coils.colour.mH, own)).sum(0), abs2(own).sum(0))
    floor = 2 * (abs2(coils.colour).sum() - variance)
    return ratio(torch.stack([variance, floor]), gain.square())


def _norm(maps: Tensor) -> Tensor:
    scale = maps.detach().abs().max()
    return scale * torch.linalg.vector_norm(ratio(maps, scale), dim=0)
