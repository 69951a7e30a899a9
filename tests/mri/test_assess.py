import pytest
import torch

from tests.helpers import centred_fft, close, coil_maps, phantom, randn
from torchslm import mri
from torchslm.mri.imaging.smoothing import blur
from torchslm.operators import NUFFT

C = torch.complex64
OBJECT = phantom(64, 64, C)[0] * (1 + blur(randn(64, 64).float(), 1.2, 2))
MASK = mri.masks.variable_density(64, 24, center=12, power=3)
quiet = pytest.mark.filterwarnings("ignore:the image.* contradicts")


def scan(coils=1):
    images = coil_maps(coils, 64, 64) * OBJECT
    kspace = centred_fft(images).to(C) + 0.015 * randn(coils, 64, 64, dtype=C, seed=1)
    return kspace, rss(kspace)


def rss(kspace):
    return mri.to_image(kspace).norm(dim=-3)


def coverage(result, truth):
    low, high = result.interval(0.9)
    return ((low <= truth) & (truth <= high))[truth > 0.15].float().mean().item()


@quiet
@pytest.mark.parametrize("coils", [1, 4])
def test_the_bars_grow_as_the_image_worsens_and_still_cover(coils):
    kspace, truth = scan(coils)
    own, zero_filled = mri.reconstruct(kspace, MASK), rss(kspace * MASK)
    results = [
        mri.assess(x, kspace, MASK) for x in (own.image, zero_filled, blur(zero_filled, 2, 2))
    ]
    close(results[0].std, own.std, 1e-4)
    assert torch.equal(results[1].image, zero_filled)
    assert results[0].std.mean() < 0.9 * results[1].std.mean() < 0.8 * results[2].std.mean()
    for result in results[1:]:
        assert 0.8 < coverage(result, truth) < 0.98


@pytest.mark.parametrize("coils", [1, 4])
def test_only_an_image_that_contradicts_the_data_is_reported(coils):
    kspace, truth = scan(coils)
    for fitting in (truth, rss(kspace * MASK)):
        mri.assess(fitting, kspace, MASK)
    invented = truth.clone()
    invented[20:24, 38:42] += 0.7
    with pytest.warns(UserWarning, match=r"contradicts.*near pixel \(2[12], (39|40)\)"):
        mri.assess(invented, kspace, MASK)
    with pytest.warns(UserWarning, match="unexplained.*other units"):
        mri.assess(truth * 2, kspace, MASK)


@quiet
def test_the_method_tells_a_good_image_from_a_bad_one():
    kspace, truth = scan()
    seen = []

    def zero_filling(k, mask):
        seen.append((k, mask))
        return rss(k)

    plain = mri.assess(truth, kspace, MASK)
    perfect = mri.assess(truth, kspace, MASK, method=lambda k, mask: truth)
    poor = mri.assess(rss(kspace * MASK), kspace.where(MASK, torch.nan), MASK, method=zero_filling)
    assert perfect.std.mean() < 0.8 * plain.std.mean()
    assert perfect.std.mean() < 0.7 * poor.std.mean()
    assert 0.8 < coverage(poor, truth) < 0.98
    ((k, mask),) = seen
    assert (mask.shape, mask.dtype) == (MASK.shape, MASK.dtype)
    assert 16 <= mask.sum() < 24
    assert torch.equal(k, kspace * (mask & MASK))


@quiet
def test_stacks_crops_and_trajectories():
    kspace, truth = scan()
    whole = mri.assess(blur(truth, 1, 2), kspace, MASK)
    images = blur(truth, 1, 2)[8:56, 4:60] * torch.tensor([1, 1e6])[:, None, None]
    both = mri.assess(images.numpy(), torch.stack([kspace, 1e6 * kspace]), MASK)
    close(both.std[1, 6:-6, 6:-6] / 1e6, whole.std[14:50, 10:54], 0.02)
    assert both.interval()[0].shape == (2, 48, 56)

    spokes = mri.trajectories.radial(64, 30)
    samples = NUFFT((64, 64), spokes)(OBJECT) + 0.015 * randn(128, 30, dtype=C)
    options = {"trajectory": spokes, "shape": (64, 64), "method": lambda k, m: blur(truth, 2, 2)}
    assert 0.8 < coverage(mri.assess(blur(truth, 2, 2), samples, **options), truth) < 0.99


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (torch.ones(64, 65), {}, r"has shape \(64, 65\), but the scan's is \(64, 64\)"),
        (torch.ones(2, 64, 64), {}, "has shape"),
        (torch.full((64, 64), torch.nan), {}, "the image contains NaN"),
        (OBJECT, {"method": lambda k, m: torch.ones(3)}, "the method's image has shape"),
    ],
)
@quiet
def test_bad_input_is_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        mri.assess(image, scan()[0], MASK, **options)


def test_conformal_factor_takes_plain_tensors():
    truths = 10 + torch.zeros(12, 40, 40)
    images, stds = truths + 0.3 * randn(12, 40, 40).float(), torch.full((12, 40, 40), 0.1)
    found = mri.conformal_factor((images, stds), truths, guarantee=False)
    assert found == pytest.approx(3, rel=0.03)
    pairs = list(zip(images.numpy(), stds.numpy(), strict=True))
    assert mri.conformal_factor(pairs, list(truths), guarantee=False) == pytest.approx(found)
    with pytest.raises(ValueError, match="a std has shape"):
        mri.conformal_factor((images, stds[0]), truths)


@quiet
def test_a_stack_with_an_empty_slice_and_no_mask():
    kspace = torch.stack([scan()[0] * MASK, 0 * scan()[0]])
    result = mri.assess(rss(kspace), kspace, method=lambda k, mask: rss(k))
    assert result.std[0].all()
    assert not result.std[1].any()
