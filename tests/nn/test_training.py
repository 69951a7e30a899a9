import pytest
import torch

from examples.training import learned_prior, self_supervised
from tests.helpers import close
from tests.processes import torchrun

SMALL = "--size 32 --batch 2 --tests 2".split()


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(tmp_path):
    """After one step, Adam's first moment is a tenth of the gradient."""
    arguments = [*SMALL, "--steps", "1", "--out"]
    torchrun("-m", "examples.training.learned_prior", *arguments, str(tmp_path / "two"))
    learned_prior.main([*arguments, str(tmp_path / "one")])
    one, two = (
        torch.load(tmp_path / name / "with-layer.pt", weights_only=True)["optimiser"]["state"]
        for name in ("one", "two")
    )
    found, expected = (torch.cat([s["exp_avg"].flatten() for s in x.values()]) for x in (two, one))
    assert (expected != 0).sum() > 100
    close(found, expected, 1e-2)
    assert list(tmp_path.glob("two/with-layer/events.out.tfevents.*"))


def test_training_raises_the_likelihood(tmp_path):
    results = learned_prior.main(
        [*SMALL, "--steps", "12", "--rate", "5e-3", "--out", str(tmp_path)]
    )
    assert results["with-layer"][1] > results["untrained"][1]


def test_a_resumed_run_starts_from_its_checkpoint(tmp_path):
    arguments = [*SMALL, "--steps", "3", "--out", str(tmp_path)]
    first, again = self_supervised.main(arguments), self_supervised.main([*arguments, "--resume"])
    assert first["after"] != first["before"]
    assert again["after"] == first["after"]
