import numpy as np
import pytest
import torch

from tests.helpers import centred_fft, close, line_mask, noisy_kspace, phantom, randn
from torchslm import mri

KSPACE, MASK = noisy_kspace(40, 33), line_mask(33)


@pytest.fixture(scope="module")
def result():
    return mri.reconstruct(KSPACE, MASK)


def test_transforms_are_centred_and_orthonormal():
    image = randn(5, 6, dtype=torch.complex128)
    close(mri.to_kspace(image.numpy()), centred_fft(image))
    close(mri.to_image(centred_fft(image)), image)


@pytest.mark.parametrize("prior", ["wavelet-tv", "dual-tree", "paper"])
def test_every_prior_beats_zero_filling_and_keeps_the_phase(prior):
    truth = phantom(40, 33, torch.complex64)[0]
    found = mri.reconstruct(KSPACE, MASK, prior=prior)
    assert found.converged
    assert (found.image - truth).norm() < 0.75 * (mri.to_image(KSPACE * MASK) - truth).norm()
    assert (found.image.dtype, found.std.dtype) == (torch.complex64, torch.float32)
    assert (found.std > 0).all()


def test_only_samples_inside_the_mask_are_read(result):
    for kspace, mask in [(KSPACE.where(MASK, torch.nan), MASK), (KSPACE * MASK, None)]:
        found = mri.reconstruct(kspace, mask)
        assert torch.equal(found.image, result.image)
        assert torch.equal(found.std, result.std)


@pytest.mark.parametrize(
    "mask", [MASK.numpy(), MASK.float(), MASK.expand(40, 33), MASK[None, None]]
)
def test_mask_forms_give_one_image_with_or_without_uncertainty(result, mask):
    found = mri.reconstruct(KSPACE.numpy(), mask, uncertainty=False)
    assert torch.equal(found.image, result.image)
    assert found.std is None


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_results_scale_with_the_data(result, scale):
    found = mri.reconstruct(KSPACE * scale, MASK)
    for name in ("image", "std", "noise_std"):
        close(getattr(found, name) / scale, getattr(result, name), 5e-3)


def test_a_stack_with_a_mask_for_each_slice_equals_separate_calls():
    kspace = torch.stack([KSPACE, 50 * noisy_kspace(40, 33, 0.05, seed=1)]).cdouble()[:, None]
    masks = torch.stack([MASK, line_mask(33, 1)])[:, None, None]
    together = mri.reconstruct(kspace, masks)
    for index in range(2):
        alone = mri.reconstruct(kspace[index, 0], masks[index, 0])
        for name in ("image", "std", "noise_std"):
            close(getattr(together, name)[index], getattr(alone, name), 1e-2)


def test_with_full_sampling_the_std_is_about_the_noise():
    found = mri.reconstruct(KSPACE, noise_std=0.02)
    inside = phantom(40, 33)[0].abs() > 0.2
    assert found.std[inside].mean().item() == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(
    ("kspace", "mask"),
    [
        (noisy_kspace(32, 32, 0), line_mask(32)),
        (KSPACE, (randn(40, 33) > 0.3) | (KSPACE.abs() > 0.5)),
        (KSPACE, torch.arange(33) % 2 == 1),
        (KSPACE, torch.arange(33) == 16),
    ],
    ids=["no noise", "points", "no centre", "one line"],
)
def test_hard_cases_converge_and_fit_their_data(kspace, mask):
    found = mri.reconstruct(kspace, mask)
    misfit = (mri.to_kspace(found.image) - kspace)[mask.expand_as(kspace)]
    assert found.converged
    assert misfit.abs().square().mean().sqrt() < 2 * found.noise_std
    assert found.std.isfinite().all()


def test_conformal_intervals_cover_new_scans():
    def scans(seeds):
        kspace = torch.stack([noisy_kspace(32, 32, 0.03, seed=seed) for seed in seeds])
        return mri.reconstruct(kspace[:, None], line_mask(32)), mri.to_image(kspace).abs()

    def coverage(found, truth, factor):
        low, high = found.interval(0.7, factor=factor)
        return ((low <= truth) & (truth <= high))[truth > 0.16].float().mean().item()

    (known, truths), new = scans(range(4)), scans(range(4, 6))
    plain = mri.conformal_factor([known], [truths], 0.7, guarantee=False)
    assert coverage(known, truths, plain) == pytest.approx(0.7, abs=0.01)
    assert coverage(*new, plain) == pytest.approx(0.7, abs=0.05)
    safe = mri.conformal_factor([known], [truths], 0.7)
    assert coverage(known, truths, safe) == pytest.approx(0.7 * 5 / 4, abs=0.01)
    with pytest.raises(ValueError, match="needs 10 slices, not 4"):
        mri.conformal_factor([known], [truths], 0.9)


def test_makes_no_tensor_on_the_default_device(result):
    with torch.device("meta"):
        found, plan = mri.reconstruct(KSPACE, MASK), mri.design(KSPACE, 8, center=7)
    assert torch.equal(found.std, result.std)
    assert plan.mask.sum() == 8


@pytest.mark.cuda
def test_on_cuda(result):
    found = mri.reconstruct(KSPACE.cuda(), MASK)
    close(found.image, result.image, 1e-2)
    close(found.std, result.std, 5e-2)
    assert mri.design(KSPACE.cuda(), 9, center=7).mask.is_cuda


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mri.reconstruct(KSPACE * np.nan, MASK), "NaN"),
        (lambda: mri.reconstruct(KSPACE, torch.ones(40)), r"mask of shape \(40,\) does not fit"),
        (lambda: mri.reconstruct(KSPACE, MASK & False), "mask is empty"),
        (lambda: mri.reconstruct(KSPACE, MASK * 0.5), "only 0 and 1"),
        (lambda: mri.reconstruct(0 * KSPACE, MASK), "every measured sample"),
        (lambda: mri.reconstruct(KSPACE, MASK, noise_std=-1), "noise_std must be positive"),
        (lambda: mri.reconstruct(KSPACE, MASK, prior="tv"), "unknown prior 'tv'"),
        (lambda: mri.design(KSPACE, 16), "fewer than the 32 lines of the centre"),
        (lambda: mri.design(KSPACE * MASK, 16, center=4), "fully sampled"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
