"""Simulated masks, coils and noise for a batch of objects."""

import math

import torch
from torch import Tensor

from torchslm._tensors import Shape, abs2
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.data.grids import grid_radius
from torchslm.mri.sampling import masks
from torchslm.mri.training.chance import Chance
from torchslm.mri.transforms import to_image, to_kspace


def simulated_scan(objects: Tensor, lines: bool, chance: Chance) -> tuple[Calibrated, Tensor]:
    """A scan of ``(items, H, W)``, and the image to aim for.

    That is the object with the measured samples' noise, which a reconstruction cannot tell from it.
    """
    items, shape = len(objects), tuple(objects.shape[1:])
    objects = objects / abs2(objects).mean((1, 2), keepdim=True).sqrt().clamp_min(1e-12)
    coils = chance.choice((2, 3, 4, 4, 6, 8)) if chance.happens(0.45) else 1
    mask = torch.stack([random_mask(shape, lines, chance) for _ in objects])[:, None]
    maps = given = objects.new_ones(items, 1, *shape)
    if coils > 1:
        maps = torch.stack([_coils(coils, shape, chance) for _ in objects])
        error = torch.complex(*chance.field((2, *maps.shape), 20)) * chance.log_uniform(1e-3, 0.025)
        given = maps + error / (2 * coils) ** 0.5
        given = given / abs2(given).sum(1, keepdim=True).sqrt()
    level = torch.tensor([chance.log_uniform(0.007, 0.2) for _ in objects], device="cpu")
    noise = chance.normal(maps.shape, maps.dtype) * 2**0.5 * level[:, None, None, None] * mask
    ones = torch.ones_like(objects)
    scan = Calibrated(
        to_kspace(maps * objects[:, None]) * mask + noise,
        mask,
        shape,
        maps=given,
        # An estimate of the noise is never exact.
        noise_std=level * (0.2 * chance.normal((items,))).exp(),
        factor=ones,
        phase=ones,
        has_phase=torch.ones_like(level),
    )
    return scan, objects + (maps.conj() * to_image(noise)).sum(1)


def random_mask(shape: Shape, lines: bool, chance: Chance) -> Tensor:
    """``(1, W)`` columns at 2× to 10×, or ``(H, W)`` points, spokes or a partial echo."""
    if lines:
        return _lines(shape[1], chance)[None]
    radius = grid_radius(shape, torch.zeros((), device="cpu"))
    kind = chance.below(4)
    if kind == 0:
        rows = torch.arange(shape[0], device="cpu") / shape[0]
        return _lines(shape[1], chance) & (rows >= chance.uniform(0.1, 0.35))[:, None]
    if kind == 1:
        y, x = (torch.arange(n, device="cpu") - n // 2 for n in shape)
        step = math.pi / (min(shape) * chance.log_uniform(0.12, 0.6))
        angle = torch.atan2(y[:, None] / shape[0], x / shape[1]) / step + chance.uniform()
        return ((angle - angle.round()).abs() * step * radius * min(shape) < 0.55) & (radius < 0.5)
    density = (1 + radius / 0.08) ** -chance.uniform(0, 2.5)
    density = density / density.mean() / chance.log_uniform(3, 12)
    drawn = torch.rand(shape, generator=chance.generator, device="cpu") < density
    return drawn | (radius < chance.uniform(0.03, 0.07))


def _lines(width: int, chance: Chance) -> Tensor:
    lines = max(round(width / chance.choice((2, 3, 4, 4, 4, 5, 6, 8, 8, 10))), 2)
    center, seed = max(round(lines * chance.uniform(0.25, 0.55)), 1), chance.below(2**31)
    kind = chance.uniform()
    if kind < 0.25:
        return masks.equispaced(width, lines, center=center)
    if kind < 0.33:
        # Every few lines, as a scanner's own parallel imaging takes them.
        step = math.ceil(width / lines)
        regular = torch.arange(width, device="cpu") % step == chance.below(step)
        return regular | masks.low_pass(width, center)
    if kind < 0.39:
        return masks.one_sided(width, lines, center=chance.choice((center, center, lines)))
    power = 0.0 if kind < 0.68 else chance.uniform(1, 7)
    return masks.variable_density(width, lines, center=center, power=power, seed=seed)


def _coils(coils: int, shape: Shape, chance: Chance) -> Tensor:
    """Maps of unit norm, from loops round a field of view of which `shape` is a strip."""
    y, x = ((torch.arange(n, device="cpu") - n / 2) / max(shape) * 2 for n in shape)
    places = torch.complex(*torch.broadcast_tensors(x, y[:, None] + chance.uniform(-0.4, 0.4)))
    turn, power, maps = chance.uniform(), chance.uniform(1, 2.5), []
    for coil in range(coils):
        angle = 2 * math.pi * (coil + turn + chance.uniform(-0.3, 0.3)) / coils
        away = places - chance.uniform(1.1, 1.8) * complex(math.cos(angle), math.sin(angle))
        size = (abs2(away) + chance.uniform(0.1, 0.6)) ** (-power / 2)
        maps.append(torch.polar(size, away.angle() + 0.4 * chance.field(shape, max(shape) / 2)))
    stacked = torch.stack(maps)
    stacked = stacked * stacked[0].sgn().conj()
    return stacked / abs2(stacked).sum(0).sqrt()
