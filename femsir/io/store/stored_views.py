"""Results that are read from a folder.

Each is of the class that computed it, so that whatever takes one takes the other. It has all the numbers, and its
`model` is a `ModelInfo`. What would need the model itself raises `NotStored`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from femsir.analysis.threshold import Threshold
from femsir.arrays import Array
from femsir.compiled.observables import Weights
from femsir.errors import choice, shown
from femsir.fluctuations.paths import Paths, PathSettings
from femsir.fluctuations.result import Fluctuations
from femsir.io.store.record import Contents, Entry
from femsir.io.store.stored_frames import FieldFrames, IndividualFrames, StackedFields
from femsir.io.store.tables import expect, read_arrivals, read_numbers, read_runs, read_series
from femsir.io.store.vtk import frame_paths
from femsir.limit.result import Limit
from femsir.model.run import frame_at
from femsir.particles.ensemble import Settings
from femsir.particles.result import Runs
from femsir.results.model_info import ModelInfo, NotStored

_THRESHOLD_SERIES = ("reproduction_number", "growth_rate", "extinction_probability")
_THRESHOLD_FIELDS = ("offspring", "outbreak_probability")


class StoredLimit(Limit):
    model: Any

    def __init__(self, folder: Contents, model: Any, entry: Entry) -> None:
        path = folder.file("limit.csv")
        self.times, self.series = read_series(path, model.observables)
        expect(path, not entry["complete"] or len(self.times) == entry["series"]["fields"])
        self.model = model
        self.steps = entry.get("steps", 0)
        self.tolerance = entry["tolerance"]
        self.accuracy = entry.get("accuracy")
        self.error = entry.get("error")
        self._frames = FieldFrames(frame_paths(folder.path, "fields", len(self.times)), model)

    @cached_property
    def fields(self) -> dict[str, Array]:
        return dict(StackedFields(self._frames, self.model.densities))

    def frame(self, index: int) -> dict[str, Array]:
        return self._frames[index]

    def evaluate(self, points: Any, time: float | None = None) -> dict[str, Array]:
        fields = self.frame(frame_at(self.times, time))
        names = self.model.densities
        values = self.model.domain.interpolate(np.array([fields[name] for name in names]), points)
        return dict(zip(names, values, strict=True))

    def observe(self, weights: str | Weights) -> Array:
        return _stored_series(self.series, weights)

    def __getattr__(self, name: str) -> NoReturn:
        raise NotStored if name == "trajectory" else AttributeError(f"a limit has no attribute {name!r}")


class StoredFluctuations(Fluctuations):
    def __init__(self, folder: Contents, limit: Limit, entry: Entry) -> None:
        self.limit = limit
        self.times = limit.times
        self.population = entry["population"]
        self.start = entry["start"]
        self.series = self._read(folder, "std.csv")
        self._flags = self._read(folder, "reliable.csv") if "reliable.csv" in entry["files"] else None

    def _read(self, folder: Contents, name: str) -> dict[str, Array]:
        times, series = read_series(folder.file(name), list(self.limit.series))
        expect(folder.file(name), len(times) == len(self.times))
        return series

    def std(self, observable: str | Weights, time: float | None = None) -> Array | float:
        values = _stored_series(self.series, observable)
        return values if time is None else float(values[frame_at(self.times, time)])

    def reliable(self, observable: str) -> Array:
        if self._flags is None:
            raise NotStored("the release that wrote this folder did not judge its bands. Compute them again.")
        return _stored_series(self._flags, observable).astype(int)


def _stored_series(series: Mapping[str, Array], observable: str | Weights) -> Array:
    if not isinstance(observable, str):
        raise NotStored(f"stored results have only the observables {', '.join(series)}, not {shown(observable)}.")
    return series[choice("observable", observable, series)]


def stored_runs(folder: Contents, model: ModelInfo, entry: Entry) -> Runs:
    """The runs in ``runs.csv``. The other tables are saved before it, so they may have a few more."""
    path = folder.file("runs.csv")
    times, shares = read_runs(path, model.observables)
    expect(path, len(times) == entry["series"]["individuals"])
    expect(path, not entry["complete"] or len(shares) == entry["runs"])

    path = folder.file("events.csv")
    events = read_numbers(path, ["run"], ["events"])[: len(shares), 1].astype(np.int64)
    expect(path, len(events) == len(shares))

    arrival_times = None
    if "arrivals.csv" in entry["files"]:
        path = folder.file("arrivals.csv")
        arrival_times = read_arrivals(path, entry["regions"])[: len(shares)]
        expect(path, len(arrival_times) == len(shares))

    settings = Settings(**{key: entry[key] for key in Settings._fields if key in entry})
    individuals = IndividualFrames(frame_paths(folder.path, "individuals", len(times)), model)
    return Runs(model, times, settings, shares, events, individuals, arrival_times)  # type: ignore[arg-type]


def stored_paths(folder: Contents, model: ModelInfo, entry: Entry) -> Paths:
    path = folder.file("paths.csv")
    times, shares = read_runs(path, model.observables)
    expect(path, shares.shape[:2] == (entry["paths"], entry["series"]["paths"]))
    settings = PathSettings(*(entry[key] for key in PathSettings._fields))
    frames = FieldFrames(frame_paths(folder.path, "paths", len(times)), model)
    return Paths(model, times, settings, shares, frames)  # type: ignore[arg-type]


def stored_threshold(folder: Contents, model: ModelInfo, entry: Entry) -> Threshold:
    path = folder.file("threshold.csv")
    times, series = read_series(path, _THRESHOLD_SERIES, finite=False)  # cases may stay infectious for ever
    expect(path, len(times) == entry["series"]["threshold"])
    frames = FieldFrames(frame_paths(folder.path, "threshold", len(times)), model)
    return Threshold(model, times, series, StackedFields(frames, _THRESHOLD_FIELDS))  # type: ignore[arg-type]
