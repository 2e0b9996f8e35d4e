"""Running commands, and reading what they write."""

import csv
import json
import time

import numpy as np
import pyvista
import shapely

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


def text_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


# The last is an island that nobody reaches, with a name that a spreadsheet would take for a formula.
DISTRICTS = {"West": (0, 600_000), "Côte Est": (1, 300_000), "=Isle": (5, 100_000)}
OUTBREAK = """
domain = { outline = "districts.geojson", coordinates = "planar", spacing = 0.3, order = 1 }
fields.people = { property = "population" }
groups = { child = 1, adult = 3 }
compartments = { S = { initial = "people" }, I = {}, R = {} }
seed = [{ from = "S", to = "I", people = 2, where = "region('West')" }]
infection = [{ from = "S", to = "I", rate = 0.5, kernel = { shape = "gaussian", scale = 0.4 } }]
progression = [{ from = "I", to = "R", rate = 0.25 }]
birth = [{ to = "S.child", rate = 0.001 }]
death = [{ rate = 0.001 }]
observe = { "I in {region}" = { I = 1 } }
run = { begin = 2020-02-20, until = 80, every = 10, population = "people", engine = "leap" }
"""


def outbreak(folder):
    """Write a scenario with districts, groups, births, dates and two first cases among a million."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "population": people},
            "geometry": shapely.box(left, 0, left + 1, 1).__geo_interface__,
        }
        for name, (left, people) in DISTRICTS.items()
    ]
    (folder / "districts.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    (folder / "outbreak.toml").write_text(OUTBREAK, encoding="utf-8")
    return folder / "outbreak.toml"
