import random

import numpy as np
import pytest
import scipy.io
import torch

from torchslm._utils.atomic import replacing
from torchslm.io import read_array
from torchslm.io.axes import arrange_stack
from torchslm.io.formats import cfl, line_list

ARRAY = np.arange(24).reshape(2, 3, 4) * (1 + 2j)


@pytest.mark.parametrize("form", [ARRAY, np.asfortranarray(ARRAY), ARRAY.astype(">c8")])
def test_npy_in_any_order(tmp_path, form):
    with (tmp_path / "A.NPY").open("wb") as file:
        np.save(file, form)
    assert np.array_equal(read_array(tmp_path / "A.NPY"), ARRAY)


def test_mat_variables(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"data": ARRAY, "note": "text", "te": 0.09})
    assert np.array_equal(read_array(path), ARRAY)
    scipy.io.savemat(path, {"data": ARRAY, "other": np.eye(2)})
    assert np.array_equal(read_array(path, key="other"), np.eye(2))
    with pytest.raises(ValueError, match=r"several arrays, data \(2, 3, 4\), other.*--key"):
        read_array(path)
    with pytest.raises(ValueError, match="no numeric array 'k'"):
        read_array(path, key="k")


@pytest.mark.parametrize("name", ["a.npy", "a.mat"])
@pytest.mark.parametrize("keep", [0, 20, -30])
def test_a_truncated_file_is_named(tmp_path, name, keep):
    path = tmp_path / name
    np.save(path, ARRAY) if name.endswith("npy") else scipy.io.savemat(path, {"data": ARRAY})
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match=f"{name}: (cannot be read|is truncated)"):
        read_array(path)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(ValueError, match="cannot be read"):
        read_array(tmp_path / "a.npy")


def test_axes():
    array = torch.tensor(ARRAY)
    assert torch.equal(arrange_stack(array, "row, col, Coil")[0][0, :, 0], array.permute(2, 0, 1))
    assert torch.equal(
        arrange_stack(array[None, :, None], "col,slice,row")[0][:, 0, 0], array.permute(1, 2, 0)
    )
    assert arrange_stack(array[:1], None)[0].shape == (1, 1, 1, 3, 4)
    for axes, message in [(None, "--axes"), ("row,col", "names 2 axes"), ("row,col,x", "distinct")]:
        with pytest.raises(ValueError, match=message):
            arrange_stack(array, axes)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "result.txt"
    target.write_text("old")

    def fail_halfway():
        with replacing(target) as path:
            path.write_text("ne")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        fail_halfway()
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("parse", "pieces"),
    [
        (
            cfl.dimensions,
            ["# Dimensions\n", "#", "\n", " ", "1", "0", "-", "9" * 30, "²", "٣", "\0"],
        ),
        (line_list.parse, [*"019-,;.e#\n\t []+x–²٣\0", "9" * 5000, "e99", "nan"]),
        (
            lambda text: arrange_stack(torch.ones(2, 1, 3, 2), text),
            [*["row", "col", "slice", "coil", "depth", ",", ",", ","], " ", ""],
        ),
    ],
    ids=["hdr", "lines", "axes"],
)
def test_our_parsers_accept_or_refuse_random_text_cleanly(parse, pieces):
    generator, accepted = random.Random(0), 0
    for _ in range(20_000):
        try:
            parse("".join(generator.choices(pieces, k=generator.randint(0, 7))))
            accepted += 1
        except ValueError as error:
            # A message from inside Python would not name the cause.
            assert not any(word in str(error) for word in ("literal", "digits", "convert"))  # noqa: PT017
    assert accepted > 10
