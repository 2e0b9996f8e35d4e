"""Compiled code on disk is used again, and never after its source has changed."""

import subprocess
import sys

KERNEL = """
import parts.helpers as helpers
from parts.records import Pair
from femsir.runtime.jit import compiled, is_cold

@compiled
def kernel(pair):
    return helpers.scaled(pair.first)

print(is_cold(kernel), kernel(Pair(first=1.0, second=10.0)))
"""
HELPERS = """
from femsir.runtime.jit import subroutine
from parts.constants import factor

@subroutine
def scaled(value):
    return factor * value
"""
RECORDS = "from collections import namedtuple\nPair = namedtuple('Pair', 'first second')\n"


def test_compiled_code_is_renewed_when_anything_that_it_names_changes(tmp_path):
    parts = tmp_path / "parts"
    parts.mkdir()

    def run_with(**files):
        for name, text in files.items():
            (parts / f"{name}.py").write_text(text)
        command = [sys.executable, "-B", "-c", "import parts.kernel"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()

    assert run_with(kernel=KERNEL, helpers=HELPERS, records=RECORDS, constants="factor = 2")[1] == "2.0"
    assert run_with(helpers=HELPERS + "# a comment") == ["False", "2.0"]
    assert run_with(constants="factor = 3")[1] == "3.0"
    assert run_with(helpers=HELPERS.replace("factor * value", "factor + value"))[1] == "4.0"
    assert run_with(records=RECORDS.replace("first second", "second first"))[1] == "4.0"

    (parts / "records.py").unlink()
    assert run_with(moved=RECORDS, kernel=KERNEL.replace("parts.records", "parts.moved"))[1] == "4.0"
