"""Running commands, and reading what they write."""

import csv
import time

import numpy as np
import pyvista

import femsir as fs
from femsir.cli import main
from tests.support import LINE, example

SMALL = ["--set", "domain.cells=16", "--set", "run.population=500", "--set", "run.until=2"]
OVERRIDES = {"domain.cells": 16, "run.population": 500, "run.until": 2}


def femsir(*arguments):
    return main([str(argument) for argument in arguments])


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def frames(path):
    reader = pyvista.get_reader(path)
    for moment in reader.time_values:
        reader.set_active_time_value(moment)
        yield moment, reader.read()[0]


def small(domain=None, rate=3.0):
    return fs.sir(domain or fs.torus(LINE, 8), infection_rate=rate, recovery_rate=1, infected=lambda x: 0.1 + x)


def same(ours, theirs):
    return list(ours) == list(theirs) and all(np.array_equal(ours[key], theirs[key]) for key in ours)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


RING = [example("ring_local"), "--set", "run.population=300", "--set", "run.until=2", "--quiet"]


def wait_for(condition, running):
    deadline = time.monotonic() + 300
    while not condition():
        assert running.poll() is None, running.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
