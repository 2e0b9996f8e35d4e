"""What the manual lists is what the code has."""

import dataclasses
import inspect
import re

import pytest

import femsir as fs
from femsir.cli import main
from tests.manual import blocks
from tests.support import ROOT

MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in blocks.PAGES)
PARTS = [name for name in fs.__all__ if getattr(getattr(fs, name), "__module__", "") == "femsir.model.parts"]


def words_in_code(text):
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`+[^`]+`+", text))))


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def help_of(capsys, *command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    return capsys.readouterr().out


def test_the_commands_and_flags_are_those_of_the_manual(capsys):
    commands = re.findall(r"^    (\w+)", help_of(capsys), re.M)
    assert set(commands) == set(re.findall(r"^\| `femsir (\w+)", page("commands"), re.M))
    flags = {flag for command in commands for flag in re.findall(r"--[a-z-]+", help_of(capsys, command))}
    keys_of_mesh = {f"--{key}" for key in inspect.signature(fs.outline).parameters}
    shown = {word for word in words_in_code(MANUAL) if re.fullmatch(r"--[a-z-]+", word)}
    assert flags - shown - keys_of_mesh <= {"--help"}
    assert shown - flags <= {"--host", "--nworkers", "--version"}  # the first two are Dask's


@pytest.mark.parametrize("part", [*PARTS, "Run", "Data"])
def test_each_key_is_on_its_page(part):
    name = "fitting" if part == "Data" else "scenarios"
    keys = {field.name.rstrip("_") for field in dataclasses.fields(getattr(fs, part)) if field.init}
    assert keys - words_in_code(page(name)) <= {"motion", "velocity"}  # those are for Python alone


def test_each_law_and_kernel_is_in_the_model():
    assert {*fs.laws.BY_NAME, *fs.kernels.BY_NAME} <= words_in_code(page("model"))


def test_each_work_that_is_cited_is_in_the_bibliography():
    """By the last author and the year, as in "Lewis and Shedler (1979)" or "(Strang, 1968)"."""
    cited = re.compile(r"([A-Z][\w-]+)(?:, | \(| )((?:19|20)\d\d)[);]")
    listed = set(cited.findall(page("bibliography")))
    texts = [MANUAL, *(path.read_text(encoding="utf-8") for path in (ROOT / "femsir").rglob("*.py"))]
    assert set(cited.findall(" ".join(" ".join(texts).split()))) - listed == set()
