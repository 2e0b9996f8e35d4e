"""Finds the code blocks of a page, and runs them as a reader would. docs/contributing.md has the rules."""

import contextlib
import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
from markdown_it import MarkdownIt

import femsir as fs
from femsir.cli import main
from tests.manual import samples
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_NOTE = re.compile(r"<!-- test: (\w+) ?(.*?) -->")
_FILE_NAME = re.compile(r"# ([\w-]+\.toml)\n")
_NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Block:
    """`notes` has the comments above the block, such as {"extends": "examples/wave.toml"}."""

    place: str
    language: str
    code: str
    notes: dict[str, str]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    blocks = []
    notes = {}
    for token in MarkdownIt().parse(page.read_text(encoding="utf-8")):
        if token.type in ("fence", "code_block"):
            blocks.append(Block(f"{name_of(page)}, line {token.map[0] + 1}", token.info, token.content, notes))
        notes = notes | dict(_NOTE.findall(token.content)) if token.type == "html_block" else {}
    return blocks


def furnish(folder):
    """Put into a folder what a clone has for the examples to read."""
    for name in ("examples", "meshes"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))


def run(blocks):
    """Run the blocks in order, in the current folder. The Python ones share their names."""
    names = {"__name__": "__manual__"}
    printed = ""
    for block in blocks:
        try:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                _run_block(block, names, printed)
        except BaseException as error:
            error.add_note(f"in the block at {block.place}")
            raise
        printed = output.getvalue()
        print(printed, end="")


def _run_block(block, names, printed):
    assert block.notes.keys() <= {"extends", "prints", "quotes", "slow", "with"}
    match block.language:
        case "python":
            exec(compile(block.code, block.place, "exec"), names)
            for name in [name for name in names if name.startswith("test_")]:
                names.pop(name)()
        case "sh":
            for line in block.code.replace("\\\n", " ").splitlines():
                _run_command(shlex.split(line, comments=True), shlex.split(block.notes.get("with", "")))
        case "toml":
            _run_scenario(block)
        case "text":
            if "prints" in block.notes:
                _compare_output(block.code, printed)
        case _:
            pytest.fail("fence the block as python, sh, toml or text.")


def _run_command(words, extra_words):
    match words:
        case []:
            pass
        case ["femsir", *arguments]:
            assert main(arguments + extra_words) == 0
        case ["python", script]:
            with mock.patch.object(sys, "path", [str(Path(script).parent.resolve()), *sys.path]):
                runpy.run_path(script, run_name="__main__")
        case ["make", target]:  # these install packages, or would run the tests within the tests
            subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)
        case _:
            pytest.fail(f"the tests cannot run {shlex.join(words)}.")


def _run_scenario(block):
    tables = tomllib.loads(block.code)
    if quoted := block.notes.get("quotes"):
        assert _is_part(tables, _read(quoted)), f"this is not what {quoted} says."
    elif base := block.notes.get("extends"):
        samples.write_those_named(block.code, Path(base).parent)
        fs.load(base, _merged(_read(base), tables))
    else:
        assert "domain" in tables, "put <!-- test: extends FILE --> above a part of a scenario."
        named = _FILE_NAME.match(block.code)
        path = Path(named[1] if named else "scenario.toml")
        path.write_text(block.code, encoding="utf-8")
        samples.write_those_named(block.code, Path())
        model = fs.load(path)
        if not named:  # the blocks that follow a named one run it
            fs.solve(model)


def _read(file):
    return tomllib.loads(Path(file).read_text(encoding="utf-8"))


def _merged(base, part):
    """Tables are merged key by key, and anything else is replaced."""
    if isinstance(base, dict) and isinstance(part, dict):
        return base | {key: _merged(base.get(key), value) for key, value in part.items()}
    return part


def _is_part(part, whole):
    if isinstance(part, dict):
        return all(key in whole and _is_part(value, whole[key]) for key, value in part.items())
    if isinstance(part, list) and isinstance(part[0], dict):
        return all(any(_is_part(table, other) for other in whole) for table in part)
    return part == whole


def _compare_output(shown, printed):
    """The words must be the same, and the numbers within 3%."""
    assert _NUMBER.sub("#", shown).split() == _NUMBER.sub("#", printed).split(), printed
    assert _numbers(printed) == pytest.approx(_numbers(shown), rel=0.03), printed


def _numbers(text):
    return [float(number.replace(",", "")) for number in _NUMBER.findall(text)]
