import os
from pathlib import Path

import pytest
import torch

pytest.register_assert_rewrite("tests.helpers", "tests.operators.contract")


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="no CUDA device"))


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("TORCHSLM_DATA")
    if not folder:
        pytest.skip("TORCHSLM_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(autouse=True)
def global_state_is_left_alone():
    state, dtype = torch.get_rng_state(), torch.get_default_dtype()
    yield
    assert torch.equal(state, torch.get_rng_state()), "the global generator was used"
    assert dtype == torch.get_default_dtype()
