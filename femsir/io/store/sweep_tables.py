"""A sweep's tables: a row for each case and time, with the varied keys as columns."""

import datetime
import json
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.io.scenario.sweep_result import TABLE_OF_PART, Sweep
from femsir.io.scenario.sweeps import SweepJob
from femsir.io.store.folder import Folder
from femsir.io.store.record import Contents, Entry, as_json, input_digests, times_digest
from femsir.io.store.tables import as_cell, encoded, expect, read_rows, reading
from femsir.results.base import table_of
from femsir.results.model_info import ModelInfo
from femsir.runtime.autosave import Autosaving

_FILES = {part: f"{table}.csv" for part, table in TABLE_OF_PART.items()}


def sweep_settings(sweep: SweepJob | Sweep) -> dict[str, Any]:
    """What the record keeps of the sweep that is asked for."""
    return {
        "files": [_FILES[part] for part in sweep.values],
        "times": times_digest(sweep.times),
        "runs": sweep.values["runs"].shape[1] if "runs" in sweep.values else 0,
        "seed": sweep.seed,
        "cases": json.loads(as_json(sweep.cases)),
    }


class SweepWriter(Autosaving):
    """Saves a sweep as its cases are done. The folder changes only once there is one."""

    def __init__(self, folder: Folder, job: SweepJob) -> None:
        super().__init__()
        self._folder = folder
        self._job = job
        self._is_begun = job.done > 0
        self._digests: dict[str, str] = dict(folder.record["views"]["sweep"]["inputs"]) if self._is_begun else {}
        self._digested: set[Path] = set()

    def save(self) -> None:
        sweep = self._job.result()
        new_inputs = sweep.inputs - self._digested
        self._digests |= _digests(self._folder, new_inputs)
        self._digested |= new_inputs
        # The record names a case's files and its population before the tables hold its results.
        settings = sweep_settings(self._job) | _facts(sweep, dict(sorted(self._digests.items())))
        if self._is_begun:
            self._folder.reopen("sweep", settings)
        else:
            self._folder.begin("sweep", settings)
        self._is_begun = True
        _write_tables(self._folder, sweep)
        if len(sweep) == len(self._job.cases):
            self._folder.finish("sweep")


def write_sweep(folder: Folder, sweep: Sweep) -> None:
    folder.begin("sweep", sweep_settings(sweep) | _facts(sweep, _digests(folder, sweep.inputs)))
    _write_tables(folder, sweep)
    folder.finish("sweep")


def _facts(sweep: Sweep, digests: dict[str, str]) -> dict[str, Any]:
    """What the record keeps of the cases that are done."""
    return {"inputs": digests, "populations": sweep.populations, "begin": sweep.begin and sweep.begin.isoformat()}


def _digests(folder: Folder, inputs: Iterable[Path]) -> dict[str, str]:
    return input_digests(sorted(inputs), folder.model.compiled.file)


def _write_tables(folder: Folder, sweep: Sweep) -> None:
    each_case: dict[str, Any] = {"case": range(len(sweep))}
    for key in sweep.cases[0]:
        each_case[as_cell(key)] = [as_cell(case[key]) for case in sweep.cases]
    for part in reversed(list(sweep.values)):
        table = table_of(sweep, TABLE_OF_PART[part])
        folder.write(_FILES[part], partial(encoded, replace(table, axes=[each_case, *table.axes[1:]])))


def stored_sweep(folder: Contents, model: ModelInfo, entry: Entry) -> Sweep:
    """The cases that all the tables have. The values of the keys are taken from the record."""
    values = {}
    for part, name in _FILES.items():
        if name in entry["files"]:
            run_shape = (entry["runs"],) if part == "runs" else ()
            times, values[part] = _read_table(folder.file(name), model, entry, run_shape)
    done = min(map(len, values.values()))
    finished = {part: array[:done] for part, array in values.items()}
    cases = entry["cases"][:done]
    begin = datetime.date.fromisoformat(entry["begin"]) if entry.get("begin") else None
    populations = entry.get("populations") or [_population_in_release(model, case) for case in cases]
    return Sweep(model, cases, times, finished, entry["seed"], begin, populations=populations[:done])  # type: ignore[arg-type]


def _population_in_release(model: ModelInfo, case: dict[str, Any]) -> int | None:
    """Release 0.1.0 did not record it. A scenario's is known, unless a whole table was varied."""
    if model.scenario is None or "run" in case:
        return None
    population = case.get("run.population", model.run.population)
    return int(population) if isinstance(population, int | float) else None


def _read_table(path: Path, model: ModelInfo, entry: Entry, run_shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The times, and the values as (case, *run_shape, time, observable)."""
    header, rows = read_rows(path)
    width = len(model.observables)
    time_column = 1 + len(entry["cases"][0]) + len(run_shape)
    expect(path, header[-width:] == list(model.observables))
    with reading(path):
        shape = (int(rows[-1][0]) + 1, *run_shape, -1)
        times = np.array([row[time_column] for row in rows], float).reshape(shape)
        values = np.array([row[-width:] for row in rows], float).reshape(*shape, width)
    first_times = times.reshape(-1, times.shape[-1])[0]
    expect(path, (times == first_times).all() and times_digest(first_times) == entry["times"])
    expect(path, not entry["complete"] or len(values) == len(entry["cases"]))
    return first_times.copy(), values
