import numpy as np
import pytest
import torch
from PIL import Image

from torchslm.monitor.report import Report


def drawn(path, **fields):
    plain = {"image": torch.ones(4, 6), "std": torch.ones(4, 6), "mask": torch.ones(4, 6) > 0}
    plain |= {"draw": plain["image"], "detection_limit": plain["std"]}
    Report(title="a × ü \udce9", **plain | fields).save(path / "report.png")
    with Image.open(path / "report.png") as file:
        return np.asarray(file).astype(int)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_image_is_upright_and_grey_in_proportion(tmp_path, unit):
    image = unit * torch.tensor([[1.0, 1.0], [0.25, 0.5j]])
    page = drawn(tmp_path, image=image)
    found = [[page[row, column, 0] for column in (100, 290)] for row in (180, 360)]
    assert np.abs(np.array(found) - 255 * (image.abs() / unit).numpy()).max() < 3


def test_bars_are_as_long_as_the_errors(tmp_path):
    page = drawn(tmp_path, truth=torch.ones(4, 6), curves={"own": {8: 0.1}, "other": {8: 0.4}})
    # Rows through each bar, above its label, in the two cells of the third row.
    own, other = ((page[row] != 255).any(-1).sum() for row in (960, 1140))
    assert other / own == pytest.approx(4, rel=0.03)


def test_curves_are_drawn_in_colour(tmp_path):
    curves = {"own": {8: 0.2, 9: 0.1}, "other": {8: 0.4, 9: 0.3}, "failed": {}}
    panel = drawn(tmp_path, truth=torch.ones(4, 6), curves=curves)[880:]
    assert (np.ptp(panel, axis=-1) > 100).sum() > 500


@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_an_image_with_no_signal_is_black(tmp_path, value):
    assert not drawn(tmp_path, image=torch.full((1, 1), value))[100:440, 30:360].any()
