"""The paper's Lanczos variances."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchslm._utils.checks import count, require
from torchslm._utils.tensors import seeded, white_noise
from torchslm.linalg.lanczos import inverse_factor
from torchslm.model.precision import Precision
from torchslm.variances.base import Covariance, Estimator
from torchslm.variances.exact import singular_message
from torchslm.variances.memory import require_memory


@dataclass(frozen=True)
class Lanczos(Estimator):
    """Variances from `k` fully reorthogonalised Lanczos steps.

    They rise with `k`, and are exact at k = n. For k much below n they are far too small, so prefer
    `Sampling` at scale. The Lanczos matrix then says nothing of log|A| either, which comes from
    stochastic quadrature instead.
    """

    k: int = 250
    _: KW_ONLY
    seed: int = 0

    def __post_init__(self) -> None:
        count(self.k, "k")

    def _fit(self, precision: Precision, previous: Covariance | None) -> Covariance:
        return LowRank(precision, self)


class LowRank(Covariance):
    def __init__(self, precision: Precision, settings: Lanczos) -> None:
        super().__init__(precision)
        space, generator = self.space, seeded(settings.seed)
        self.rank = self.steps = min(settings.k, space.size)
        self.method = f"Lanczos, k = {self.steps}"
        require_memory(space, self.steps * space.size, f"Lanczos({settings.k})")

        def fresh() -> Tensor:
            noise = white_noise((space.size,), space.reference.real, generator)
            return noise.expand(*space.batch, -1)

        self._rows, self.log_det = inverse_factor(
            lambda q: space.to_pairs(precision(space.from_pairs(q))), fresh, self.steps
        )
        require(self.log_det.isfinite(), singular_message(self._rows))
        if self.steps < space.size:
            self.log_det = self._quadrature(4, settings.seed)
            self.log_det_method = "stochastic Lanczos quadrature, 4 probes"

    def columns(self) -> Iterator[Tensor]:
        for rows in self._rows.split(self.space.chunk, -2):
            yield self.space.from_pairs(rows.movedim(-2, 0))
