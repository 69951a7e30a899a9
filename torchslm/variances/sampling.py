"""Variances from random draws."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslm._utils.checks import count, tolerance
from torchslm._utils.tensors import Shape, add_all, energy, noise_like, ratio, seeded, signs
from torchslm.model.block import Block
from torchslm.model.precision import Precision
from torchslm.variances.base import Covariance, Estimator, checked


@dataclass(frozen=True)
class Sampling(Estimator):
    """Variances from `draws` solutions x = A⁻¹(Xᵀe₁/σ + BᵀΓ^(−1/2)e₂), whose covariance is A⁻¹.

    The relative error of a real component's variance is at most about √(2/draws), whatever the
    size of the problem. The noise e is random signs, fixed by `seed`. It stays the same through a
    solve, so the outer loop has a fixed point and each draw starts from its last value.

    `tol` and `max_iter` govern each draw's conjugate gradients. log|A| comes from stochastic
    Lanczos quadrature, with `probes` solves in each outer iteration; by default one for every eight
    draws, and at least two. With 0, the logged φ has the preconditioner's determinant instead, and
    the quadrature waits until `Posterior.log_partition` is read.
    """

    draws: int = 32
    _: KW_ONLY
    seed: int = 0
    tol: float = 1e-2
    max_iter: int = 1000
    probes: int | None = None

    def __post_init__(self) -> None:
        count(self.draws, "draws", 2)
        count(self.max_iter, "max_iter")
        tolerance(self.tol)
        if self.probes is not None:
            count(self.probes, "probes", 0)

    def _fit(self, precision: Precision, previous: Covariance | None) -> Covariance:
        return Draws(precision, self, previous if isinstance(previous, Draws) else None)


class Draws(Covariance):
    is_sampled = True

    def __init__(
        self,
        precision: Precision,
        settings: Sampling,
        previous: "Draws | None",
        solved: Tensor | None = None,
    ) -> None:
        """`solved` are the draws of an earlier run on this same matrix."""
        super().__init__(precision)
        space, blocks = self.space, precision.problem.blocks
        self.method = f"sampling, {settings.draws} draws"
        shapes = [space.shared(settings.draws, block.operator.out_shape) for block in blocks]
        self._key = (settings, space.shape, space.batch, _kind(space.reference))
        self._noise_key = [(s, _kind(b.reference)) for s, b in zip(shapes, blocks, strict=True)]
        if previous is not None and previous._key != self._key:
            previous = None
        if previous is not None and previous._noise_key == self._noise_key:
            self._noise: list[Tensor] = previous._noise
        else:
            generator = seeded(settings.seed)
            self._noise = [
                _signs(shape, block, generator, by_row=index == len(precision.weights))
                for index, (shape, block) in enumerate(zip(shapes, blocks, strict=True))
            ]

        self.rank, self._settings = settings.draws, settings
        self.chunks = self._solve(previous) if solved is None else list(solved.split(space.chunk))
        self._probes = settings.probes or max(2, settings.draws // 8)
        self.log_det_method = f"stochastic Lanczos quadrature, {self._probes} probes"
        if settings.probes == 0:
            self.log_det = precision.preconditioner.log_det()
            self.log_det_method = "the preconditioner's determinant, a rough upper estimate"
        else:
            self.log_det = self.best_log_det

    def _solve(self, previous: "Draws | None") -> list[Tensor]:
        precision, settings, chunks = self.precision, self._settings, []
        atol = settings.tol * precision.preconditioner.prior_norm
        starts = [] if previous is None else previous.chunks
        if starts and len(starts[0]) != min(self.space.chunk, settings.draws):
            starts = list(torch.cat(starts).split(self.space.chunk))
        for index, noise in enumerate(self._noise_chunks()):
            start = starts[index] if starts else None
            rhs = precision.colour(noise, start)
            solution = precision.solve(rhs, atol=atol, max_iter=settings.max_iter)
            chunks.append(solution.value if start is None else solution.value.add_(start))
            self.converged = self.converged & solution.converged.all(0)
            self.steps = max(self.steps, solution.steps)
        return chunks

    @cached_property
    def best_log_det(self) -> Tensor:
        return self._quadrature(self._probes, self._settings.seed + 1, self._settings.max_iter)

    def _noise_chunks(self) -> Iterator[list[Tensor]]:
        for chunk in zip(*map(self._noise_of, range(len(self._noise))), strict=True):
            yield list(chunk)

    def _noise_of(self, index: int) -> Iterator[Tensor]:
        reference = self.precision.problem.blocks[index].reference
        return (noise_like(bits, reference) for bits in self._noise[index].split(self.space.chunk))

    def columns(self) -> Iterator[Tensor]:
        return (chunk * self.rank**-0.5 for chunk in self.chunks)

    def squared(self, real: bool = False) -> Iterator[Tensor]:
        """One more solve for each draw: A⁻¹e has covariance A⁻², for white e."""
        space, settings = self.space, self._settings
        reference = space.reference.real if real else space.reference
        noise = signs(space.shared(self.rank), reference, seeded(settings.seed + 2))
        for bits in noise.split(space.chunk):
            rhs = space.project(noise_like(bits, reference)) * self.rank**-0.5
            yield self.precision.solve(rhs, rtol=settings.tol, max_iter=settings.max_iter).value

    @cached_property
    def z(self) -> list[Tensor]:
        return self._z(self.precision, self.chunks)

    def vectors(self) -> list[Tensor]:
        return self.chunks

    def moments(self, precision: Precision, vectors: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        return add_all(map(energy, vectors)) / self.rank, self._z(precision, vectors)

    def residuals(self, precision: Precision, vectors: list[Tensor]) -> list[Tensor]:
        pairs = zip(self._noise_chunks(), vectors, strict=True)
        return [precision.colour(noise, x.detach()) for noise, x in pairs]

    def refine(self, rhs: Tensor, start: Tensor | None) -> Tensor:
        precision, settings = self.precision, self._settings
        atol = settings.tol * precision.preconditioner.norm(rhs)
        rhs = rhs if start is None else rhs - precision(start)
        step = checked(precision.solve(rhs, atol=atol, max_iter=settings.max_iter))
        return step if start is None else start + step

    def _z(self, precision: Precision, chunks: list[Tensor]) -> list[Tensor]:
        """A ratio estimate, which cannot exceed the true limit of d·γ for a group of d.

        With t = Bx/√γ and p = Var[s]/γ, E t² = p and E (t − e)² = 1 − p. Dividing the first sum
        by both is less noisy than the first alone, and stays accurate in 1 − p as p nears 1.
        """
        result = []
        for index, site in enumerate(precision.problem.sites):
            root = precision.row_weights[index].sqrt().to(site.block.reference.dtype)
            kept = removed = site.size.new_zeros(())
            for x, noise in zip(chunks, self._noise_of(index), strict=True):
                t = root * site.block.operator(x)
                kept, removed = kept + energy(t), removed + energy(t - noise)
            kept, removed = site.grouping.sum(kept), site.grouping.sum(removed * site.block.live)
            result.append(site.size * ratio(kept, kept + removed) / precision.weights[index])
        return result


def _kind(reference: Tensor) -> tuple[torch.dtype, torch.device]:
    return reference.dtype, reference.device


def _signs(shape: Shape, block: Block, generator: torch.Generator, by_row: bool) -> Tensor:
    """`by_row` draws along the output's first axis in turn, so extra coils change no others."""
    if not by_row or block.ndim < 2:
        return signs(shape, block.reference, generator)
    axis = len(shape) - block.ndim
    first = (shape[axis], *shape[:axis], *shape[axis + 1 :])
    return signs(first, block.reference, generator).movedim(0, axis).contiguous()
