"""`load_results`: a folder of results, read back. It needs neither the scenario nor its inputs, and runs no code."""

import json
import os
from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.observables import Weights
from femsir.errors import InputError, choice, shown, warn
from femsir.fluctuations.paths import Drawn, Paths
from femsir.fluctuations.result import Fluctuations
from femsir.io.scenario.sweeps import Sweep
from femsir.io.store.record import RECORD, read_record
from femsir.io.store.stored_domain import DOMAIN, read_domain
from femsir.io.store.stored_frames import (
    FieldFrames,
    IndividualFrames,
    PathFrames,
    check_unchanged,
    expect,
    read_runs,
    read_table,
    reading,
    stamp,
)
from femsir.io.store.sweep_tables import stored_sweep
from femsir.io.text import as_path, read_text
from femsir.limit.result import Limit
from femsir.model.run import Run, frame_at
from femsir.particles.ensemble import Settings
from femsir.particles.result import Runs
from femsir.space.domains.domain import Domain


class NotStored(InputError, AttributeError):
    """Something that needs the model itself was asked of stored results."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message or "a folder holds results and not their model, so nothing new can be computed. Solve again."
        )


class Description:
    """Stands for the model in stored results: its `domain`, `observables` and `run`."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self._names = record["compartments"]
        self._contagions = [SimpleNamespace(by=np.array(self._names) == name) for name in record["infectious"]]
        self._file, self._scenario = record["scenario_file"], record["scenario"]
        self.observables = tuple(record["observables"])
        self.run = Run(**{key.name: record["run"][key.name] for key in fields(Run) if key.name in record["run"]})
        self._path, self._stamp = folder / DOMAIN, stamp(folder / DOMAIN)

    @cached_property
    def domain(self) -> Domain:
        with reading(self._path):
            check_unchanged(self._path, self._stamp)
            return read_domain(self._path)

    def __getattr__(self, name: str) -> Any:
        raise NotStored

    def __repr__(self) -> str:
        return f"<Description of a stored model of {', '.join(self._names)}>"


class StoredLimit(Limit):
    def __init__(self, folder: Path, model: Any, entry: dict[str, Any]) -> None:
        self.times, *columns = read_table(folder / "limit.csv", ["time", *model.observables]).T
        expect(folder / "limit.csv", not entry["complete"] or len(self.times) == entry["series"]["fields"])
        self.model, self.steps = model, entry.get("steps", 0)
        self.series = dict(zip(model.observables, columns, strict=True))
        self._states: Any = FieldFrames(folder, "fields", len(self.times), model)

    @cached_property
    def fields(self) -> dict[str, Array]:
        return dict(self._states.stacked())

    def observe(self, weights: str | Weights) -> Array:
        return self.series[_name(weights, self.series)]

    def _frame(self, frame: int) -> dict[str, Array]:
        return self._states.nodal(frame)

    def __getattr__(self, name: str) -> Any:
        raise NotStored if name == "_system" else AttributeError(f"a limit has no attribute {name!r}")


class StoredFluctuations(Fluctuations):
    def __init__(self, folder: Path, limit: Limit, entry: dict[str, Any]) -> None:
        self.times, *columns = read_table(folder / "std.csv", ["time", *limit.series]).T
        expect(folder / "std.csv", len(self.times) == len(limit.times))
        self.limit, self.population, self.start = limit, entry["population"], entry["start"]
        self.series = dict(zip(limit.series, columns, strict=True))

    def std(self, observable: str | Weights, time: float | None = None) -> Array | float:
        values = self.series[_name(observable, self.series)]
        return values if time is None else float(values[frame_at(self.times, time)])


def _name(observable: Any, known: Any) -> str:
    if not isinstance(observable, str):
        raise NotStored(f"stored results have only the observables {', '.join(known)}, not {shown(observable)}.")
    return choice("observable", observable, known)


def stored_runs(folder: Path, model: Any, entry: dict[str, Any]) -> Runs:
    times, shares = read_runs(folder / "runs.csv", model.observables)
    events = read_table(folder / "events.csv", ["run", "events"])[: len(shares), 1].astype(np.int64)
    expect(folder / "events.csv", len(events) == len(shares))
    expect(folder / "runs.csv", len(times) == entry["series"]["individuals"])
    expect(folder / "runs.csv", not entry["complete"] or len(shares) == entry["runs"])
    settings = Settings(*(entry[key] for key in Settings._fields))
    return Runs(model, times, settings, shares, events, IndividualFrames(folder, "individuals", len(times), model))


def stored_paths(folder: Path, model: Any, entry: dict[str, Any]) -> Paths:
    times, shares = read_runs(folder / "paths.csv", model.observables)
    expect(folder / "paths.csv", shares.shape[:2] == (entry["paths"], entry["series"]["paths"]))
    settings = Drawn(*(entry[key] for key in Drawn._fields))
    return Paths(model, times, settings, shares, PathFrames(folder, "paths", len(times), model))


class Results:
    """What a folder holds. Made by `load_results`. Iterating gives its views, so ``plot(*results)`` draws them.

    Attributes:
        limit, fluctuations, runs: as `solve`, `fluctuate` and `simulate` gave them, or None if the folder has none.
            Their numbers are all there; what would need the model, such as a new observable, is refused.
        paths, sweep: as `Fluctuations.sample` and `sweep` gave them, or None.
        validation: the contents of ``validation.json``, or None.
        record: the contents of ``run.json``.
        complete: False if a computation was cut short, so that there are fewer times or runs than were asked for.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self.record = folder, read_record(folder)
        views = self.record["views"]
        found = {name: entry for name, entry in views.items() if all((folder / f).exists() for f in entry["files"])}
        self.complete = all(name in found and entry["complete"] for name, entry in views.items())
        self.limit: Limit | None = None
        self.fluctuations: Fluctuations | None = None
        self.runs: Runs | None = None
        self.paths: Paths | None = None
        self.sweep: Sweep | None = None
        self.validation: dict[str, Any] | None = None
        with reading(folder / RECORD, TypeError):
            self._model = Description(folder, self.record)
            if "limit" in found:
                self.limit = StoredLimit(folder, self._model, found["limit"])
            if "fluctuations" in found and self.limit and found["limit"]["complete"]:
                self.fluctuations = StoredFluctuations(folder, self.limit, found["fluctuations"])
            if "particles" in found:
                self.runs = stored_runs(folder, self._model, found["particles"])
            if "paths" in found:
                self.paths = stored_paths(folder, self._model, found["paths"])
            if "sweep" in found:
                self.sweep = stored_sweep(folder, self._model, found["sweep"])
        if "validation" in found:
            with reading(folder / "validation.json"):
                self.validation = json.loads(read_text(folder / "validation.json"))

    @property
    def domain(self) -> Domain:
        return self._model.domain

    def __iter__(self) -> Iterator[Any]:
        return (view for view in (self.limit, self.fluctuations, self.runs) if view is not None)

    def __repr__(self) -> str:
        return f"<{'' if self.complete else 'Incomplete '}Results in {self._folder}: {', '.join(self.record['views'])}>"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read back what a command or `write_results` wrote. Fields and individuals are read when they are used."""
    path = as_path(folder)
    path = path.parent if path.name == RECORD else path
    if not (path / RECORD).exists():
        problem = f"there is no {RECORD} in it" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path}: {problem}. Give a folder that femsir wrote results into.")
    results = Results(path)
    if not results.complete:
        warn(f"{path}: the results are incomplete: they are still being computed, were cut short or have lost a file.")
    return results
