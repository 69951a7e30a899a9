import pytest
import torch

from tests.helpers import line_mask, noisy_kspace
from torchslm import mri
from torchslm.callbacks import Callback
from torchslm.mri.data import batch

KSPACE = torch.stack([noisy_kspace(16, 16, seed=seed) for seed in range(3)])[:, None]


class Stop(Callback):
    """Counts the solves, and interrupts one of them."""

    def __init__(self, after=None):
        self.after, self.solves = after, 0

    def on_end(self):
        self.solves += 1
        if self.solves == self.after:
            raise KeyboardInterrupt


def resumed(job, after, folder):
    with pytest.raises(KeyboardInterrupt):
        job(checkpoints=folder, callbacks=[Stop(after)])
    whole, rest = Stop(), Stop()
    results = job(checkpoints=folder, callbacks=[rest]), job(callbacks=[whole])
    assert 0 < rest.solves < whole.solves
    return results


@pytest.mark.parametrize("score", ["observed", "error"])
@pytest.mark.parametrize(("design", "sizes"), [(mri.design, (14, 6)), (mri.design_points, (70, 5))])
def test_a_design_resumes_to_the_same_scores(tmp_path, design, sizes, score):
    found, expected = resumed(lambda **kw: design(KSPACE, *sizes, score=score, **kw), 3, tmp_path)
    assert torch.equal(found.order, expected.order)
    for a, b in zip(found.history, expected.history, strict=True):
        assert torch.equal(a.scores, b.scores)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_stack_resumes_and_never_takes_another_inputs_slices(tmp_path, monkeypatch):
    monkeypatch.setitem(batch._BATCH_SIZES, "cpu", 1)
    found, expected = resumed(
        lambda **kw: mri.reconstruct(KSPACE, line_mask(16), **kw), 5, tmp_path
    )
    assert torch.equal(found.image, expected.image)
    assert torch.equal(found.std, expected.std)
    for change in (
        {"kspace": KSPACE.flip(0)},
        {"mask": line_mask(16, 1)},
        {"prior": "paper"},
        {"noise_std": 0.1},
    ):
        given = {"kspace": KSPACE, "mask": line_mask(16)} | change
        assert torch.equal(
            mri.reconstruct(**given, checkpoints=tmp_path).std, mri.reconstruct(**given).std
        )


def test_a_damaged_checkpoint_is_named(tmp_path):
    mri.reconstruct(KSPACE, uncertainty=False, checkpoints=tmp_path)
    next(tmp_path.iterdir()).write_bytes(b"")
    with pytest.raises(ValueError, match=r"checkpoint: is damaged; delete it"):
        mri.reconstruct(KSPACE, uncertainty=False, checkpoints=tmp_path)
