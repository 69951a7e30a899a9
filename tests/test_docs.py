import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import line_mask, noisy_kspace

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/models.md", "docs/mri.md"])
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("kspace.npy", noisy_kspace(8, 66).numpy())
    np.save("mask.npy", line_mask(66).numpy())
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
