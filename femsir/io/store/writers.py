"""Writing each view into a folder, while it is computed or afterwards."""

import csv
import io
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from threading import Lock, Timer
from typing import Any, Self

import numpy as np

from femsir.arrays import Array
from femsir.fluctuations.paths import Paths
from femsir.fluctuations.result import Fluctuations
from femsir.io.files import write_bytes
from femsir.io.store.folder import Folder
from femsir.io.store.record import digest
from femsir.io.store.verdicts import validation_json
from femsir.io.store.vtk import Cells, write_frame, write_index
from femsir.limit.result import Limit
from femsir.particles.ensemble import Ensemble, Watcher
from femsir.particles.result import Runs, runs_of
from femsir.validation.result import Validation

# Tables and indexes are rewritten whole as they grow. That may take up this share of the time.
_SHARE_OF_TIME = 0.04


def table(header: Sequence[str], blocks: Iterable[Iterable[Sequence[Any]]]) -> Iterator[bytes]:
    """A CSV file, from blocks of rows. Numbers are written in full."""
    for rows in chain([[header]], blocks):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        yield text.getvalue().encode()


def rows_over_time(before: Sequence[Any], times: Array, values: Array) -> Iterator[list[Any]]:
    """A row for each time, from values as (time, observable)."""
    return ([*before, *row] for row in np.column_stack([times, values]).tolist())


def series_table(times: Array, series: Mapping[str, Array]) -> Iterator[bytes]:
    """A row for each time or, if the series have an axis of runs, for each run and time."""
    columns = list(series.values())
    if columns[0].ndim == 1:
        return table(["time", *series], [rows_over_time([], times, np.stack(columns, axis=1)[: len(times)])])
    runs = enumerate(zip(*columns, strict=True))
    return table(["run", "time", *series], (rows_over_time([k], times, np.stack(run, axis=1)) for k, run in runs))


def times_digest(times: Array) -> str:
    return digest(times.astype("<f8").tobytes())


class Growing(ABC):
    """Output that is saved soon after it grows, and once more when the block is left, however that is."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._due, self._unsaved, self._lock = folder, 0.0, False, Lock()
        self._timer: Timer | None = None

    @abstractmethod
    def save(self) -> None:
        """Write what there is. More may come meanwhile, from another thread."""

    def grown(self) -> None:
        with self._lock:
            self._unsaved, wait = True, self._due - time.monotonic()
            if wait <= 0:
                self._save()
            elif self._timer is None:  # the next result may be hours away
                self._timer = Timer(wait, self._save_late)
                self._timer.start()

    def _save(self) -> None:
        began = time.monotonic()
        if self._unsaved:
            self.save()
            self._unsaved, self._due = False, began + (time.monotonic() - began) / _SHARE_OF_TIME

    def _save_late(self) -> None:
        with self._lock, suppress(OSError):  # the next save fails too, where that can be told
            if self._timer:
                self._timer = None
                self._save()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: Any, *details: Any) -> None:
        with self._lock, suppress(*[OSError] if failure else []):  # the first failure is the one to tell
            if self._timer:
                self._timer.cancel()
                self._timer = None
            self._save()


class LimitWriter(Growing):
    """Call it with each frame of a limit in turn."""

    def __call__(self, limit: Limit, frame: int) -> None:
        folder, drawing = self._folder, limit.model.domain.drawing
        if frame == 0:
            self._cells = Cells(drawing.kind, drawing.cells, drawing.points)
        parts = self._cells.encoded({name: values[drawing.nodes] for name, values in limit._frame(frame).items()})
        if frame == 0:
            settings = {"times": times_digest(limit.times), "tolerance": limit._system.tolerance}
            size = sum(map(len, parts)) + limit._states[0].nbytes  # the states are kept in the folder too, for a while
            folder.begin("limit", settings, len(limit.times), len(limit.times) * size)
        write_frame(folder.path, "fields", frame, parts)
        self._limit, self._frames = limit, frame + 1
        self.grown()

    def save(self) -> None:
        path, times = self._folder.path, self._limit.times[: self._frames]
        write_index(path, "fields", times)
        write_bytes(path / "limit.csv", series_table(times, self._limit.series))
        if len(times) == len(self._limit.times):
            self._folder.finish("limit", steps=self._limit.steps)


def write_limit(folder: Folder, limit: Limit) -> None:
    with LimitWriter(folder) as write:
        for frame in range(len(limit.times)):
            write(limit, frame)


def write_fluctuations(folder: Folder, noise: Fluctuations) -> None:
    series = noise.series
    folder.begin("fluctuations", {"population": noise.population, "start": noise.start})
    write_bytes(folder.path / "std.csv", series_table(noise.times, series))
    folder.finish("fluctuations")


def write_paths(folder: Folder, paths: Paths) -> None:
    drawing, frames = paths.model.domain.drawing, len(paths.times)
    cells = Cells(drawing.kind, drawing.cells, drawing.points)
    for frame in range(frames):
        parts = cells.encoded({name: values[drawing.nodes] for name, values in paths._frame(frame).items()})
        if frame == 0:
            settings = {"times": times_digest(paths.times), **paths._settings._asdict(), "paths": len(paths)}
            folder.begin("paths", settings, frames, frames * sum(map(len, parts)) + 3 * paths._shares.nbytes)
        write_frame(folder.path, "paths", frame, parts)
    write_index(folder.path, "paths", paths.times)
    write_bytes(folder.path / "paths.csv", series_table(paths.times, paths.series))
    folder.finish("paths")


class RunsWriter(Growing, Watcher):
    """Watches an ensemble that is being filled, or is shown the individuals of finished runs."""

    def __init__(self, folder: Folder, runs: Ensemble | Runs) -> None:
        super().__init__(folder)
        self._runs, self._frames, self._indexed = runs, 0, 0

    def individuals(self, frame: int, points: Array, compartments: Array) -> None:
        folder, runs = self._folder, self._runs
        if frame == 0:
            self._cells = Cells("vertex", np.arange(len(points))[:, None])
        parts = self._cells.encoded({"compartment": compartments.astype(np.int32)}, points)
        if frame == 0:
            size = len(runs.times) * (sum(map(len, parts)) + 8 * len(runs.events) * len(runs.model.observables))
            folder.begin("particles", particle_settings(runs), len(runs.times), size)
        write_frame(folder.path, "individuals", frame, parts)
        self._frames = frame + 1
        self.grown()

    def resume(self) -> None:
        """Go on with the runs that the folder has."""
        self._folder.reopen("particles", particle_settings(self._runs))
        self._frames = len(self._runs.times)
        self.grown()

    def runs(self) -> None:
        self.grown()

    def save(self) -> None:
        path, runs = self._folder.path, self._runs
        done, frames = runs_of(runs) if isinstance(runs, Ensemble) else runs, self._frames
        if frames > self._indexed:
            write_index(path, "individuals", runs.times[:frames])
            self._indexed = frames
        if len(done) and frames == len(runs.times):
            write_bytes(path / "events.csv", table(["run", "events"], [enumerate(done.events.tolist())]))
            write_bytes(path / "runs.csv", series_table(done.times, done.series))
            if len(done) == len(runs.events):
                self._folder.finish("particles")


def particle_settings(runs: Ensemble | Runs) -> dict[str, Any]:
    return {"times": times_digest(runs.times), **runs._settings._asdict(), "runs": len(runs.events)}


def write_runs(folder: Folder, runs: Runs) -> None:
    with RunsWriter(folder, runs) as writer:
        for frame in range(len(runs.times)):
            writer.individuals(frame, *runs._first[frame])


def write_validation(folder: Folder, validation: Validation) -> None:
    folder.put("validation", validation_json(validation))
