import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import line_mask, noisy_kspace

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
CODE = {
    name: "\n".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL))
    for name, path in PAGES.items()
}


@pytest.mark.parametrize("page", ["README.md", *(n for n in list(CODE)[1:] if CODE[n])])
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("kspace.npy", noisy_kspace(16, 48).numpy())
    np.save("mask.npy", line_mask(48).numpy())
    assert CODE[page]
    exec(CODE[page], {"__name__": "page"})


def test_links_lead_to_a_page_and_a_heading():
    links = [
        (path.parent / target if target else path, anchor)
        for path in PAGES.values()
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text("utf-8"))
    ]
    assert len(links) > 20
    for path, anchor in links:
        assert path.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], path


def test_the_gallery_has_a_small_picture_of_every_example():
    scripts = (
        path for path in ROOT.glob("examples/**/*.py") if "__main__" in path.read_text("utf-8")
    )
    names = {path.stem for path in scripts} - {"gallery"}
    shown = re.findall(r"\]\(gallery/(\w+)\.jpg\)", PAGES["examples.md"].read_text("utf-8"))
    assert len(names) > 10
    assert set(shown) == names
    assert all(path.stat().st_size < 150_000 for path in ROOT.glob("docs/gallery/*"))
