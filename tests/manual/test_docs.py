import re
import runpy

import pytest

import femsir as fs
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PYTHON = re.compile(r"```python\n(.*?)```", re.S)
CODE = {page.relative_to(ROOT).as_posix(): PYTHON.findall(page.read_text(encoding="utf-8")) for page in PAGES}
CODE["docs/tutorial.md"] = ["".join(CODE["docs/tutorial.md"])]  # its blocks build on one another
BLOCKS = {f"{name}-{k}": code for name, blocks in CODE.items() for k, code in enumerate(blocks)}


@pytest.mark.parametrize("block", BLOCKS)
def test_the_code_in_the_manual_runs(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(BLOCKS[block].replace('"meshes/', f'"{ROOT.as_posix()}/meshes/'), names)
    checks = [value() for name, value in names.items() if name.startswith("test_")]
    assert checks or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in fs.__all__ if f"`{name}" not in manual] == []


def test_exponential_stays_flatten_the_peak_and_keep_the_final_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exponential, gamma = runpy.run_path(ROOT / "examples" / "exponential_stays.py")["limits"].values()
    assert gamma.series["I"].max() > 1.3 * exponential.series["I"].max()
    assert gamma.series["R"][-1] == pytest.approx(exponential.series["R"][-1], rel=2e-3)
    assert (tmp_path / "exponential_stays.png").exists()
