"""From measured samples to an image and its error bars."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslm._utils.checks import checks_together
from torchslm._utils.tensors import Shape, abs2, per_item, ratio, total
from torchslm.callbacks import Callback
from torchslm.mri.calibration.frames import calibrate_frames
from torchslm.mri.calibration.phase import unit
from torchslm.mri.calibration.preparation import calibrate_all
from torchslm.mri.calibration.refinement import refined, refined_frames
from torchslm.mri.calibration.virtual_coils import mix
from torchslm.mri.data.calibrated import CalibratedScan
from torchslm.mri.data.groups import grouped, kind
from torchslm.mri.data.scan import Scan
from torchslm.mri.priors.base import Prior, PriorImage
from torchslm.mri.result import Reconstruction, joined, reshaped
from torchslm.mri.uncertainty.full_scan import FullScan
from torchslm.mri.uncertainty.model import DRAWS, fit_posterior
from torchslm.mri.uncertainty.size import error_power
from torchslm.mri.uncertainty.slice_posterior import covariance_parts, encoding_parts
from torchslm.mri.uncertainty.spectrum import Spectrum
from torchslm.mri.uncertainty.trial import image_and_holdout
from torchslm.solvers.state import problem_of

# A misfit is reported if, beyond this many times the noise's power, it is this share of the data.
_NOISE_MARGIN, _UNEXPLAINED = 2, 0.04


@dataclass(frozen=True)
class Pipeline:
    prior: Prior
    draws: int = DRAWS
    """0 for no std."""
    callbacks: Sequence[Callback] = ()

    def solve(
        self, slices: Sequence[Scan], batch: Shape, at_once: int | None = None
    ) -> Reconstruction:
        """Slices that are alike are solved together, and no slice's result depends on another."""
        prepared = refined(calibrate_all(slices), at_once=at_once)
        return self._finished(self._apart(prepared, batch, at_once), slices, prepared)

    def solve_frames(self, frames: Sequence[Scan], batch: Shape, at_once: int) -> Reconstruction:
        """The frames of one slice with one calibration, each by itself, `at_once` at a time."""
        prepared = refined_frames(calibrate_frames(frames), at_once)
        result = self._finished(self._apart(prepared, batch, at_once), frames, prepared)
        return result if len(frames) == 1 else replace(result, model=None, y=None, posterior=None)

    def solve_jointly(self, frames: Sequence[Scan], batch: Shape, at_once: int) -> Reconstruction:
        """The frames of one slice as one model. They are prepared `at_once` at a time."""
        prepared = refined_frames(calibrate_frames(frames), at_once)
        scan = replace(
            CalibratedScan.stack(prepared, (len(frames),)),
            joint=len(frames) > 1,
            lacks_centre=any(frame.lacks_centre for frame in prepared),
        )
        return self._finished(reshaped(self._solve(scan), batch), frames, prepared)

    def _apart(
        self, prepared: Sequence[CalibratedScan], batch: Shape, at_once: int | None
    ) -> Reconstruction:
        groups, parts = grouped([kind(scan) for scan in prepared], at_once), []
        for indices in groups:
            shape = batch if len(groups) == 1 else (len(indices),)
            scan = CalibratedScan.stack([prepared[index] for index in indices], shape)
            part = self._solve(scan)
            # Posteriors take far more memory than images, and are not joined.
            parts.append(part if len(groups) == 1 else replace(part, model=None, posterior=None))
        order = [index for indices in groups for index in indices]
        return parts[0] if len(parts) == 1 else joined(parts, order, batch)

    def _finished(
        self, result: Reconstruction, slices: Sequence[Scan], prepared: Sequence[CalibratedScan]
    ) -> Reconstruction:
        """Tells the callbacks of `result`, and adds what each slice has in a form of its own."""
        for callback in self.callbacks:
            shape = (len(slices), *slices[0].shape)
            std = None if result.std is None else result.std.reshape(shape)
            callback.on_image(result.image.reshape(shape), std)

        def stacked(each: Sequence[Tensor]) -> Tensor:
            return torch.stack(list(each)).reshape(*result.noise_std.shape, *each[0].shape)

        if result._parts is not None:
            each = [encoding_parts(scan) for scan in prepared]
            parts = {name: stacked([own[name] for own in each]) for name in each[0]}
            result = replace(result, _parts=result._parts | parts)
        return replace(result, maps=stacked([*map(_maps, slices, prepared)]))

    @checks_together()
    def _solve(self, scan: CalibratedScan) -> Reconstruction:
        if self.draws:
            guess, trial = image_and_holdout(self.prior, scan, self.callbacks)
        else:
            guess, trial = self.prior.estimate(scan, self.callbacks), None
        _check_fit(scan.detached().with_hard_mask(), guess.image.detach())
        image = _with_samples(scan, guess)
        known: dict[str, Any] = {"image": scan.factor * image, "noise_std": scan.noise_std}
        if not self.draws:
            phase = self.prior.phase(scan, guess.image)
            turned = scan.phase_corrected(phase)
            model = turned.model(self.prior.terms(turned, guess.image * phase.conj()))
            known |= {"factor": turned.factor, "model": model, "y": scan.y}
            return Reconstruction(std=None, converged=guess.converged, **known)
        spectrum = Spectrum(scan)
        power = error_power(spectrum, guess.image, trial)
        fit = fit_posterior(scan, guess.image, spectrum.signal, power, self.draws, self.callbacks)
        phase, noise_std = fit.operator.phase, per_item(scan.noise_std, scan.ndim)
        draws = (chunk / noise_std for chunk in fit.posterior._draws)
        full, std = FullScan.of(scan, image * phase.conj(), phase).moments(draws, scan.factor != 0)
        model, y = problem_of(fit.posterior)
        return Reconstruction(
            std=scan.factor.abs() * noise_std * std,
            converged=guess.converged and fit.posterior.converged,
            factor=fit.scan.factor,
            model=model,
            y=y,
            posterior=fit.posterior,
            _noise=scan.factor.abs() * noise_std * full.shift.abs(),
            _parts=covariance_parts(fit, full),
            **known,
        )


def _with_samples(scan: CalibratedScan, guess: PriorImage) -> Tensor:
    """The root sum of squares of coil images that hold the measured samples exactly.

    So what the maps cannot explain is kept, and a full scan gives its usual image.
    """
    if scan.coils == 1 or not scan.is_rss:
        return guess.image
    axis = -scan.ndim - 1
    coils = scan.maps * guess.image.unsqueeze(axis)
    transform = scan.transform(scan.usable_mask)
    coils = coils + transform.adjoint(scan.kspace * scan.usable_mask) - transform.normal(coils)
    peak = per_item(coils.detach().abs().flatten(axis).amax(-1), scan.ndim).clamp_min(1e-30)
    size = peak * (abs2(coils / peak.unsqueeze(axis)).sum(axis) + 1e-20).sqrt()
    return size * unit(guess.image)


def _maps(given: Scan, scan: CalibratedScan) -> Tensor:
    """One slice's maps for the scanner's own coils."""
    if scan.unmixing is None:
        assert given.maps is not None
        return given.maps
    maps = mix(scan.unmixing, scan.maps)
    return ratio(maps, abs2(maps).sum(0).sqrt())


def _check_fit(scan: CalibratedScan, image: Tensor) -> None:
    """One coil's data can always be fitted. Several coils' cannot, if their maps are wrong."""
    if scan.coils == 1:
        return
    ndim = 1 + len(scan.samples)
    noise = per_item(scan.noise_std, ndim)
    misfit = total(abs2((scan.kspace - scan.encoding_at(scan.usable_mask)(image)) / noise), ndim)
    excess = misfit - _NOISE_MARGIN * 2 * total(scan.kspace != 0, ndim)
    excess = excess / total(abs2(scan.kspace / noise), ndim)
    if bool((excess > _UNEXPLAINED**2).any()):
        warnings.warn(
            f"the model leaves {float(excess.max()) ** 0.5:.0%} of the data unexplained, which "
            "counts as noise; the maps or the trajectory may be off, or the coil axis may hold "
            "slices",
            stacklevel=2,
        )
