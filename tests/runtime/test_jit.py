"""Compiled code reads records rightly. On disk it is used again, and never after its source has changed."""

import gc
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from femsir.runtime.jit import compiled, inlined, subroutine
from femsir.runtime.records import record

KERNEL = """
import parts.helpers as helpers
from parts.records import Pair
from femsir.runtime.jit import compiled

@compiled
def kernel(pair):
    return helpers.scaled(pair.first)

value = kernel(Pair(first=1.0, second=10.0))
print(bool(kernel.stats.cache_misses), value)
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


@record
class Inner(NamedTuple):
    flag: bool
    table: np.ndarray
    nothing: None


@record
class Outer(NamedTuple):
    small: np.int16
    inner: Inner
    pair: tuple[float, float]
    out: np.ndarray


@subroutine
def corner(inner):
    return inner.table[1, -1] if inner.flag else -1.0


@inlined
def scaled_corner(outer):
    return outer.small * corner(outer.inner) + outer.pair[1]


@compiled
def write_and_read(outer):
    outer.out[0] = scaled_corner(outer)
    outer.inner.table[1, -1] = 100.0
    outer.out[1] = scaled_corner(outer)


@pytest.mark.parametrize("flag", [True, False])
def test_a_record_gives_compiled_code_its_own_fields_and_arrays(flag):
    def new():
        table = np.arange(24.0).reshape(4, 6)[::2, ::2]  # not contiguous
        return Outer(np.int16(3), Inner(flag, table, None), (0.25, 0.5), np.zeros(2))

    expected = [3 * 16 + 0.5, 3 * 100 + 0.5] if flag else [-2.5, -2.5]
    outer = new()
    write_and_read(outer)
    assert outer.out.tolist() == expected
    assert numba.njit(lambda given: scaled_corner(given))(new()) == expected[0]  # a caller that numba compiles as usual
    assert gc.isenabled()
