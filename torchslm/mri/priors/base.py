"""What the pipeline asks of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchslm._tensors import flatten, per_item
from torchslm.callbacks import Callback
from torchslm.model import Term
from torchslm.mri.calibration.phase import unit
from torchslm.mri.data.calibrated import Calibrated
from torchslm.mri.priors.local import START_FACTORS, local_terms
from torchslm.mri.smoothing import blur
from torchslm.solvers import DoubleLoop, Posterior
from torchslm.solvers.start import start_at
from torchslm.variances import Sampling

# The std needs only a local mean of the variance, so it needs few draws.
DRAWS = 8
# The local model's preconditioner is close to A, so a residual of this size hides no larger error.
_LOCAL_TOL = 0.05
# The least noise in a trajectory's model, as a share of the typical error.
_LEAST_NOISE = 0.1


@dataclass(frozen=True)
class Guess:
    """A prior's point estimate. Images are ``(*batch, *shape)``."""

    image: Tensor
    """The unknown u of the calibrated scan."""
    phase: Tensor
    """A smooth phase. The prior's terms are for u with it taken out, which is nearly real."""
    converged: bool = True
    spread: Tensor | None = None
    """The std of the magnitude's error, if the prior has a view of its own."""
    start: Tensor | None = None
    """The scan's `Consistency.start`, in the units of `image`, if the prior has found it."""

    @classmethod
    def of(cls, image: Tensor, ndim: int, **known: Tensor) -> "Guess":
        """With the image's own phase."""
        return cls(image, unit(blur(image.detach(), 2.0, ndim)), True, **known)

    @property
    def turned(self) -> Tensor:
        return self.image * self.phase.conj()


class Prior(ABC):
    """A subclass needs only `estimate`. Its model is then centred on that estimate."""

    @abstractmethod
    def estimate(self, scan: Calibrated, callbacks: Sequence[Callback] = ()) -> Guess: ...

    def fingerprint(self) -> list[object]:
        """What tells this prior from others, for checkpoints."""
        return [type(self).__name__]

    def for_a_layer(self, given: object) -> object:
        """What a layer that was `given` this prior keeps: a module, if it has weights to train."""
        return given

    def terms(self, scan: Calibrated, guess: Guess, spread: Tensor) -> list[Term]:
        """The model's terms, for `scan` turned by the guess's phase and an error of `spread`."""
        return local_terms(scan, guess.turned, spread)

    def image_model(self, scan: Calibrated, guess: Guess) -> list[Term]:
        """Terms whose mode is the guess, for when no error has been estimated."""
        noise = per_item(scan.noise_std, scan.ndim)
        return self.terms(scan, guess, noise.expand_as(guess.image))

    def posterior(
        self,
        scan: Calibrated,
        guess: Guess,
        spread: Tensor,
        draws: int,
        callbacks: Sequence[Callback] = (),
    ) -> Posterior:
        model = scan.model(self.terms(scan, guess, spread), _noise_factor(scan, spread))
        solver = double_loop(draws, callbacks, precise=draws > DRAWS, tol=_LOCAL_TOL)
        return solver(model, scan.y, init=start_at(guess.turned, START_FACTORS))


def _noise_factor(scan: Calibrated, spread: Tensor) -> Tensor | float:
    """Raises a trajectory's noise to a small share of the error, if it is below that.

    Points off the grid see some waves only faintly. With almost no noise, as in a simulation,
    conjugate gradients would spend thousands of steps on them, and the std would hardly change.
    """
    if scan.trajectory is None:
        return 1.0
    typical = flatten(spread, scan.ndim).square().mean(-1).sqrt()
    return (_LEAST_NOISE * typical / scan.noise_std).clamp_min(1)


def double_loop(
    draws: int, callbacks: Sequence[Callback], precise: bool = False, tol: float = 0.03
) -> DoubleLoop:
    """With a tolerance of about the error of 8 draws, or a lower one if it is to be `precise`."""
    # φ is worth a solve of its own only if someone is watching.
    variances = Sampling(draws, tol=0.01 if precise else tol, probes=1 if callbacks else 0)
    return DoubleLoop(variances=variances, tol=0.07 if precise else 0.1, callbacks=callbacks)
