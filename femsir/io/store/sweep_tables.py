"""A sweep's tables: a row for each case and time, with the varied keys as columns."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.io.files import write_bytes
from femsir.io.scenario.sweeps import Plan, Sweep
from femsir.io.store.folder import VIEWS, Folder
from femsir.io.store.record import as_json, input_digests
from femsir.io.store.stored_frames import expect, reading
from femsir.io.store.writers import Growing, rows_over_time, table, times_digest
from femsir.io.text import read_text

_FILES = dict(zip(("series", "std", "runs"), VIEWS["sweep"].files, strict=True))


def sweep_settings(sweep: Plan | Sweep) -> dict[str, Any]:
    values, model = (sweep.values, sweep.model) if isinstance(sweep, Plan) else (sweep._values, sweep._model)
    return {
        "files": [_FILES[view] for view in values],
        "times": times_digest(sweep.times),
        "runs": values["runs"].shape[1] if "runs" in values else 0,
        "seed": sweep.seed,
        "inputs": input_digests(sweep.cases, model._file),
        "cases": json.loads(as_json(sweep.cases)),
    }


class SweepWriter(Growing):
    """Saves a plan as it is filled. The folder changes only once a case is done."""

    def __init__(self, folder: Folder, plan: Plan) -> None:
        super().__init__(folder)
        self._plan = plan
        self._start: Any = folder.reopen if plan.done else folder.begin

    def save(self) -> None:
        if self._start:
            self._start("sweep", sweep_settings(self._plan))
            self._start = None
        sweep = self._plan.result()
        _write_tables(self._folder.path, sweep)
        if len(sweep) == len(self._plan.cases):
            self._folder.finish("sweep")


def write_sweep(folder: Folder, sweep: Sweep) -> None:
    folder.begin("sweep", sweep_settings(sweep))
    _write_tables(folder.path, sweep)
    folder.finish("sweep")


def _write_tables(path: Path, sweep: Sweep) -> None:
    def blocks(values: Array) -> Iterator[Any]:
        for index in np.ndindex(values.shape[:-2]):
            before = [index[0], *map(_cell, sweep.cases[index[0]].values()), *index[1:]]
            yield rows_over_time(before, sweep.times, values[index])

    for view, values in reversed(list(sweep._values.items())):
        header = ["case", *map(_cell, sweep.cases[0]), *["run"] * (view == "runs"), "time", *sweep._model.observables]
        write_bytes(path / _FILES[view], table(header, blocks(values)))


def _cell(value: Any) -> Any:
    """A value as a table shows it. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value if isinstance(value, int | float) else json.dumps(json.loads(as_json(value)), ensure_ascii=False)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def stored_sweep(folder: Path, model: Any, entry: dict[str, Any]) -> Sweep:
    """The cases that all the tables have. The values of the keys are taken from the record."""
    width, values = 1 + len(model.observables), {}
    for view, name in _FILES.items():
        if name in entry["files"]:
            with reading(folder / name):
                text = read_text(folder / name)
                header, *rows = csv.reader(io.StringIO(text))
                if header[1 - width :] != list(model.observables) or {len(row) for row in rows} != {len(header)}:
                    raise ValueError
                shape = [int(rows[-1][0]) + 1, *[entry["runs"]] * (view == "runs"), -1, width]
                values[view] = np.array([row[-width:] for row in rows], float).reshape(shape)
            times = values[view][..., 0].reshape(-1, values[view].shape[-2])
            expect(folder / name, text.endswith("\n") and (times == times[0]).all())
            expect(folder / name, times_digest(times[0]) == entry["times"])
            expect(folder / name, not entry["complete"] or len(values[view]) == len(entry["cases"]))
    done = min(map(len, values.values()))
    values = {view: array[:done, ..., 1:] for view, array in values.items()}
    return Sweep(model, entry["cases"][:done], times[0].copy(), values, entry["seed"])
