"""The manual's code runs, and its links and lists are whole."""

import re
import runpy
import subprocess

import pytest

import femsir as fs
from tests.manual import blocks
from tests.support import ROOT


def page_cases():
    """Each page without its slow blocks, and again among the slow tests with all of them."""
    for page in blocks.PAGES:
        found = blocks.blocks_of(page)
        quick = [block for block in found if "slow" not in block.notes]
        if quick:
            yield pytest.param(quick, id=blocks.name_of(page))
        if quick != found:
            yield pytest.param(found, id=f"{blocks.name_of(page)}, whole", marks=pytest.mark.slow)


@pytest.mark.parametrize("code", list(page_cases()))
def test_the_code_in_the_manual_runs(code, clone):
    blocks.run(code)


@pytest.mark.parametrize(
    "text",
    [
        "    print('indented')",
        "```python\ndef test_it():\n    assert False\n```",
        "```sh\nfemsir solve missing.toml\n```",
        "```sh\nmake nothing\n```",
        "```toml\n[run]\nuntil = 1\n```",
        "<!-- test: extends examples/ring_local.toml -->\n```toml\n[run]\nuntill = 1\n```",
        "<!-- test: quotes examples/ring_local.toml -->\n```toml\n[run]\nuntil = 7\n```",
        "```python\nprint('peak', 1.1)\n```\n<!-- test: prints -->\n```text\npeak 1.0\n```",
    ],
)
def test_a_wrong_block_fails(text, clone, monkeypatch):
    monkeypatch.setattr(blocks, "name_of", lambda page: page.name)
    (clone / "page.md").write_text(text, encoding="utf-8")
    with pytest.raises((AssertionError, fs.InputError, subprocess.CalledProcessError, pytest.fail.Exception)):
        blocks.run(blocks.blocks_of(clone / "page.md"))


@pytest.mark.parametrize("page", blocks.PAGES, ids=blocks.name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in fs.__all__ if f"`{name}" not in manual] == []


def test_the_citation_names_this_release():
    assert f"\nversion: {fs.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_exponential_stays_flatten_the_peak_and_keep_the_final_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exponential, gamma = runpy.run_path(ROOT / "examples" / "exponential_stays.py")["limits"].values()
    assert gamma.series["I"].max() > 1.3 * exponential.series["I"].max()
    assert gamma.series["R"][-1] == pytest.approx(exponential.series["R"][-1], rel=2e-3)
    assert (tmp_path / "exponential_stays.png").exists()
