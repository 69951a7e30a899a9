import pytest
import torch

from torchslm.mri import masks

WITH_CENTRE = [masks.equispaced, masks.variable_density, masks.one_sided]


@pytest.mark.parametrize("make", WITH_CENTRE)
@pytest.mark.parametrize(
    ("width", "lines", "center"), [(80, 80, 6), (80, 20, 6), (451, 113, 37), (9, 3, 3), (16, 15, 0)]
)
def test_the_count_is_exact_and_the_centre_is_inside(make, width, lines, center):
    mask = make(width, lines, center=center)
    assert (mask.shape, mask.dtype, mask.sum()) == ((width,), torch.bool, lines)
    start = width // 2 - center // 2
    assert mask[start : start + center].all()


def test_the_patterns():
    def lines(mask):
        return mask.nonzero()[:, 0].tolist()

    assert lines(masks.low_pass(9, 3)) == [3, 4, 5]
    assert lines(masks.one_sided(16, 7, center=4)) == [6, 7, 8, 9, 10, 11, 12]
    assert lines(masks.equispaced(16, 8, center=4)) == [1, 4, 6, 7, 8, 9, 11, 14]
    share = torch.stack([masks.variable_density(64, 16, center=4, seed=s) for s in range(200)])
    share = share.float().mean(0)
    assert 1 > share[36] > share[44] > share[52]


@pytest.mark.parametrize("make", WITH_CENTRE)
def test_conflicts_are_named(make):
    with pytest.raises(ValueError, match="113 lines are fewer than the 167 lines of the centre"):
        make(451, 113, center=167)
    with pytest.raises(ValueError, match="only 16"):
        make(16, 17, center=2)


@pytest.mark.parametrize("points", [64, 300, 1900, 48 * 40])
def test_a_poisson_disc_has_its_count_and_its_centre(points):
    mask = masks.poisson_disc((48, 40), points, center=8)
    assert (mask.sum(), mask[20:28, 16:24].all()) == (points, True)


def test_a_poisson_disc_thins_out_and_has_no_neighbours_far_out():
    mask = masks.poisson_disc((64, 64), 400, center=8)
    assert mask[:12].float().mean() < mask[20:44, 20:44].float().mean() / 4
    assert not (mask[:12, 1:] & mask[:12, :-1]).any()
