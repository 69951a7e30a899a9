"""The network behind the learned prior."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, relu, softplus

from torchslm._tensors import abs2, like
from torchslm.mri.calibration.phase import unit
from torchslm.mri.priors.annealing import anneal
from torchslm.mri.priors.consistency import Consistency
from torchslm.mri.smoothing import blur

START_STEPS = 16
STAGES = 5
_WIDTHS = (32, 48, 64)
# The widths, in pixels, of the two smooth phases that the image is seen under.
_FINE, _COARSE = 1.2, 4.0


class Network(nn.Module):
    """Refines the windows' image in a few stages that share one small U-Net.

    It sees the image only relative to its own smooth phase, and has no biases. So the result turns
    and scales with the data. It knows of coils and trajectories only through `Consistency`.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.image_in, self.levels_in = _conv(12, fine, 4, 2), nn.Linear(3, fine, bias=False)
        self.state_in = _conv(fine, fine, 1)
        self.blocks = nn.ModuleList(_Block(n) for n in (fine, middle, coarse, middle, fine))
        self.down = nn.ModuleList([_conv(fine, middle, 2, 2), _conv(middle, coarse, 2, 2)])
        self.up = nn.ModuleList([_conv(coarse, 4 * middle, 1), _conv(middle, 4 * fine, 1)])
        self.image_out = _conv(fine, 16, 3)
        self.spread_out = nn.Sequential(_conv(fine + 12, 24, 3), nn.ReLU(), _conv(24, 8, 3))
        self.gains = nn.Parameter(torch.ones(STAGES, 2, fine))
        self.log_doubts = nn.Parameter(torch.linspace(-2.0, -3.0, STAGES))

    def forward(
        self, data: Consistency, start_steps: int = START_STEPS, *, steady: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The image in units of `data.scale`, and the std of its error along and across its phase.

        The second is ``(2, *batch, H, W)``. `steady` is for training: it holds the phases constant,
        and keeps the std's gradient out of the image's layers.
        """
        x = anneal(data, start_steps)
        held = Tensor.detach if steady else torch.positive
        view = _View(data)
        correction, state = torch.zeros_like(x), None
        for gains, log_doubt in zip(self.gains[..., None, None], self.log_doubts, strict=True):
            fine, coarse = (unit(blur(held(x), width, 2)) for width in (_FINE, _COARSE))
            filled = x - data.start
            level = (abs2(filled).mean((-2, -1), keepdim=True) + 1e-8).sqrt()
            turned = [x * fine.conj(), x * coarse.conj(), 4 * correction * fine.conj()]
            turned += [3 * filled * fine.conj(), 3 * filled * coarse.conj()]
            size = _size(x)
            planes = [part for z in turned for part in (z.real, z.imag)]
            features = view.inward([*planes, size, size * data.imaginary_share.sqrt()], gains)
            levels = torch.stack([data.noise_std, level, level * view.has_lines], -1)
            levels = 3 * like(levels, gains).reshape(-1, 3)
            hidden = self.image_in(features) + self.levels_in(levels)[..., None, None]
            hidden = hidden * gains[0]
            state = self._u_net(hidden if state is None else hidden + self.state_in(state))
            a, b, c, d = view.outward(self.image_out(state * gains[1]) / 4)
            guess = x + fine * torch.complex(a, b) + coarse * torch.complex(c, d)
            x = data(guess, like(log_doubt, x).exp())
            correction = x - guess
        assert state is not None
        sizes = view.inward([size, 3 * _size(x - data.start), 4 * _size(correction)], self.gains)
        seen = held(torch.cat([state, nn.functional.pixel_unshuffle(sizes, 2)], 1))
        level = held(level) / 2
        return x, level * (softplus(view.outward(self.spread_out(seen)) / level) + 1e-3)

    def _u_net(self, x: Tensor) -> Tensor:
        fine = self.blocks[0](x)
        middle = self.blocks[1](self.down[0](fine))
        coarse = self.blocks[2](self.down[1](middle))
        middle = self.blocks[3](middle + pixel_shuffle(self.up[0](coarse), 2))
        return self.blocks[4](fine + pixel_shuffle(self.up[1](middle), 2))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width, 3), _conv(width, width, 3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(relu(self.first(x), inplace=True))


class _View:
    """Between a scan's images and the network's, whose lines are always columns."""

    def __init__(self, data: Consistency) -> None:
        covered = like(data.scan.coverage, data.start)
        rows, columns = (covered.mean(axis).var(-1)[..., None, None] for axis in (-1, -2))
        self.has_lines = like((rows - columns).abs() > 0.5 * (rows + columns), covered)
        self._batch, self._shape = data.scan.batch, data.scan.shape
        # Items of one batch may differ, but they seldom do, and the network copes with either.
        self._transposed = bool(rows.sum() > 3 * columns.sum())

    def inward(self, planes: list[Tensor], reference: Tensor) -> Tensor:
        """As ``(items, planes, H, W)``, with sides that the U-Net can halve three times."""
        x = like(torch.stack(planes, -1), reference).reshape(-1, *self._shape, len(planes))
        x = (x.transpose(1, 2) if self._transposed else x).movedim(-1, 1)
        x = pad(x, (0, -x.shape[-1] % 8, 0, -x.shape[-2] % 8))
        return x.contiguous(memory_format=torch.channels_last)

    def outward(self, x: Tensor) -> Tensor:
        """From half resolution to ``(planes, *batch, H, W)``."""
        x = pixel_shuffle(x, 2)
        x = (x.mT if self._transposed else x)[..., : self._shape[0], : self._shape[1]]
        return like(x.movedim(1, 0).reshape(-1, *self._batch, *self._shape), self.has_lines)


def _conv(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, (size - stride + 1) // 2, bias=False)


def _size(x: Tensor) -> Tensor:
    """|x|, with a gradient at zero."""
    return (abs2(x) + 1e-10).sqrt()
