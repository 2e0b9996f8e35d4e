"""Writing results into a folder: CSV tables, VTK series and the record of the run."""

import csv
import json
import os
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import femsir
from femsir.arrays import Array
from femsir.errors import InputError, shown
from femsir.fluctuations.result import Fluctuations
from femsir.io.files import replacing, write_text
from femsir.io.text import as_path
from femsir.io.vtk import write_fields, write_individuals
from femsir.limit.result import Limit
from femsir.model.model import Model
from femsir.particles.result import Runs

FORMAT = 1

_PACKAGES = ("numpy", "scipy", "numba", "scikit-fem", "meshio", "shapely", "pyproj", "pythoncdt")


class Views(NamedTuple):
    """Any of the three views of one model."""

    model: Model
    limit: Limit | None
    noise: Fluctuations | None
    runs: Runs | None


def sorted_views(results: tuple[Any, ...]) -> Views:
    """Results given in any order. Fluctuations bring their limit along."""
    found = {type(result): result for result in results}
    if not results or len(found) < len(results) or not set(found) <= {Limit, Fluctuations, Runs}:
        raise InputError(f"expected at most one result each of solve, fluctuate and simulate, not {shown(results)}.")
    noise, runs = found.get(Fluctuations), found.get(Runs)
    limit = found.get(Limit, noise.limit if noise else None)
    if noise and noise.limit is not limit:
        raise InputError("the fluctuations belong to another limit; give them alone, and theirs is used.")
    if limit and runs and limit.model.observables != runs.model.observables:
        raise InputError("the limit and the runs have different observables; compute both from one model.")
    return Views((limit or found[Runs]).model, limit, noise, runs)


def write_results(folder: str | os.PathLike[str], *results: Limit | Fluctuations | Runs) -> list[Path]:
    """Write what the commands write: CSV tables, VTK series and ``run.json``. Returns the main files.

    Args:
        folder: made if it is missing.
        results: from `solve`, `fluctuate` and `simulate`, in any order.
    """
    target, (model, limit, noise, runs) = as_path(folder), sorted_views(results)
    written: list[Path] = []
    views: dict[str, dict[str, Any]] = {}
    if limit:
        written += [
            _write_table(target / "limit.csv", limit.times, limit.series),
            write_fields(target, limit),
        ]
        views["limit"] = {"tolerance": limit._system.tolerance, "steps": limit.steps}
    if noise:
        written.append(_write_table(target / "std.csv", noise.times, noise.series))
        views["fluctuations"] = {"population": noise.population, "start": noise.start}
    if runs:
        written += [
            _write_table(target / "runs.csv", runs.times, runs.series),
            write_individuals(target, runs),
        ]
        views["particles"] = {key: getattr(runs, key) for key in ("population", "start", "engine", "seed")}
        views["particles"]["runs"] = len(runs)
    return [*written, _write_record(target / "run.json", model, views)]


def _write_table(path: Path, times: Array, series: Mapping[str, Array]) -> Path:
    """A row for each time or, if the series have an axis of runs, for each run and time."""
    values = np.stack(list(series.values()), axis=-1)
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        numbered = values.ndim == 3
        writer.writerow(["run"] * numbered + ["time", *series])
        for run, block in enumerate(values if numbered else [values]):
            writer.writerows([run] * numbered + row for row in np.column_stack([times, block]).tolist())
    return path


def _write_record(path: Path, model: Model, views: dict[str, Any]) -> Path:
    projection = model.domain.map_projection
    record = {
        "format": FORMAT,
        "scenario": model._scenario,
        "scenario_file": model._file,
        "compartments": model._names,
        "domain": {"order": model.domain.order, "projection": projection and projection.definition},
        "versions": {"femsir": femsir.__version__, "python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    }
    record = json.loads(json.dumps(record, default=_plain))
    # Another command may have written other views of the same scenario here; their seeds must not be lost.
    try:
        earlier = json.loads(path.read_text(encoding="utf-8"))
        if all(earlier[key] == value for key, value in record.items()):
            views = earlier["views"] | views
    except (OSError, ValueError, KeyError, TypeError):
        pass
    write_text(path, json.dumps(record | {"views": views}, indent=1, ensure_ascii=False) + "\n")
    return path


def _plain(value: Any) -> Any:
    """What JSON can hold of a value that overrode a scenario's from Python."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
