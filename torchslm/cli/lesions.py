"""The demo's two lesions: one is in the scan, and one only in the image that is assessed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslm import mri
from torchslm.monitor.report import Finding
from torchslm.mri.imaging.metrics import foreground
from torchslm.mri.imaging.smoothing import blur
from torchslm.mri.uncertainty.questions import disc

_RADIUS, _OF_LIMIT = 3, 4.0


@dataclass(frozen=True)
class _Lesion:
    place: tuple[int, ...]
    spot: Tensor
    ring: Tensor
    image: Tensor
    """The lesion alone, with the phase of the tissue round it."""


def tell_apart(
    kspace: Tensor, mask: Tensor, plain: mri.Reconstruction
) -> tuple[Tensor, list[Finding]]:
    """An image with both lesions, and what `mri.assess` finds of each.

    `kspace` is one coil's, fully sampled, and `plain` is its reconstruction under `mask`.
    """
    real, invented = _planted(plain)
    # The invented one is kept out of the measured lines, as a network's inventions are.
    unmeasured = mri.to_image(mri.to_kspace(invented.image) * ~mask)
    gain = _contrast(invented.image.abs(), invented) / _contrast(
        (unmeasured * plain.factor.conj()).real, invented
    )
    kspace = kspace + mri.to_kspace(real.image)
    image = (mri.to_image(kspace) + gain * unmeasured).abs()
    result = mri.assess(image, kspace, mask)
    findings = []
    for name, lesion in (("real", real), ("invented", invented)):
        low, high = map(float, result.region(lesion.spot, against=lesion.ring).interval())
        findings.append(Finding(name, lesion.place, float(_contrast(image, lesion)), low, high))
    return image, findings


def _planted(plain: mri.Reconstruction) -> list[_Lesion]:
    """Two bright discs, far apart, where the tissue is flattest."""
    image, limit = plain.image.abs(), plain.detection_limit(_RADIUS)
    shape = tuple(image.shape)
    spot, whole = (disc(radius, shape, image) > 0 for radius in (_RADIUS, 2 * _RADIUS))
    inside = blur(foreground(image, 2).to(image.dtype), 3.0 * _RADIUS, 2) > 0.95
    roughness = blur((image - blur(image, 2.0 * _RADIUS, 2)).square(), _RADIUS, 2)
    roughness, lesions = roughness.where(inside, torch.inf), []
    for _ in range(2):
        place = tuple(map(int, torch.unravel_index(roughness.argmin(), shape)))
        own, ring = (x.roll(place, (0, 1)) for x in (spot, whole & ~spot))
        lesions.append(_Lesion(place, own, ring, _OF_LIMIT * limit[place] * own * plain.factor))
        roughness[disc(12 * _RADIUS, shape, image).roll(place, (0, 1)) > 0] = torch.inf
    return lesions


def _contrast(image: Tensor, lesion: _Lesion) -> Tensor:
    return image[lesion.spot].mean() - image[lesion.ring].mean()
