"""Writing each view into a folder, while it is computed or afterwards."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.arrays import Array
from femsir.fluctuations.paths import Paths
from femsir.fluctuations.result import Fluctuations
from femsir.io.store.folder import VIEWS, Folder
from femsir.io.store.record import times_digest
from femsir.io.store.tables import arrivals_table, encoded
from femsir.io.store.vtk import FieldEncoder, IndividualEncoder, write_frame, write_index
from femsir.limit.result import Limit
from femsir.particles.ensemble import Ensemble, Watcher
from femsir.particles.result import Runs, runs_of
from femsir.results.base import table_of
from femsir.results.table import Table, run_axis, time_axis
from femsir.runtime.autosave import Autosaving

if TYPE_CHECKING:  # slow to load
    from femsir.analysis.threshold import Threshold

FEWEST_RUNS_FOR_QUANTILES = 20

_BYTES_PER_NUMBER = 24  # in a table


def _write_table(folder: Folder, name: str, table: Table) -> None:
    folder.write(name, partial(encoded, table))


class LimitWriter(Autosaving):
    """Call it with each frame of a limit in turn."""

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self._folder = folder
        self._frames_written = 0

    def __call__(self, limit: Limit, frame: int) -> None:
        if frame == 0:
            self._limit = limit
            self._encoder = FieldEncoder(limit.model.domain)
        fields = limit.frame(frame)
        parts = self._encoder.encoded(fields)
        if frame == 0:
            settings = {"times": times_digest(limit.times), "tolerance": limit.tolerance}
            settings |= {} if limit.error is None else {"accuracy": limit.accuracy, "error": limit.error}
            state_bytes = sum(values.nbytes for values in fields.values())  # the solver spools its states here too
            frame_bytes = sum(map(len, parts)) + state_bytes
            self._folder.begin("limit", settings, len(limit.times), len(limit.times) * frame_bytes, limit.model)
        write_frame(self._folder.path, "fields", frame, parts)
        self._frames_written = frame + 1
        self.grown()

    def save(self) -> None:
        count = self._frames_written
        times = self._limit.times[:count]
        series = {name: values[:count] for name, values in self._limit.series.items()}
        write_index(self._folder.path, "fields", times)
        _write_table(self._folder, "limit.csv", Table([time_axis(times, self._folder.model.run.begin)], series))
        if count == len(self._limit.times):
            self._folder.finish("limit", steps=self._limit.steps)


def write_limit(folder: Folder, limit: Limit) -> None:
    with LimitWriter(folder) as write:
        for frame in range(len(limit.times)):
            write(limit, frame)


def write_fluctuations(folder: Folder, noise: Fluctuations) -> None:
    # These are computed on first use, and the folder must not change before they are ready.
    deviations = noise.series
    flags = {name: np.asarray(noise.reliable(name), int) for name in deviations}

    folder.begin("fluctuations", {"population": noise.population, "start": noise.start})
    axes = [time_axis(noise.times, folder.model.run.begin)]
    _write_table(folder, "std.csv", Table(axes, deviations))
    _write_table(folder, "reliable.csv", Table(axes, flags))
    folder.finish("fluctuations")


def write_paths(folder: Folder, paths: Paths) -> None:
    settings = {**paths.settings._asdict(), "paths": len(paths)}
    _begin_with_fields(folder, "paths", settings, paths, paths.frame)
    axes = [run_axis(len(paths)), time_axis(paths.times, folder.model.run.begin)]
    _write_table(folder, "paths.csv", Table(axes, paths.series))
    folder.finish("paths")


def write_threshold(folder: Folder, threshold: Threshold) -> None:
    def fields_at(frame: int) -> dict[str, Array]:
        return {name: values[frame] for name, values in threshold.fields.items()}

    _begin_with_fields(folder, "threshold", {}, threshold, fields_at)
    _write_table(folder, "threshold.csv", table_of(threshold))
    folder.finish("threshold")


def _begin_with_fields(
    folder: Folder,
    view: str,
    settings: dict[str, Any],
    result: Paths | Threshold,
    fields_at: Callable[[int], Mapping[str, Array]],
) -> None:
    """Begin a view, and write the whole of the VTK series of the same name."""
    encoder = FieldEncoder(result.model.domain)
    count = len(result.times)
    for frame in range(count):
        parts = encoder.encoded(fields_at(frame))
        if frame == 0:
            table_bytes = _BYTES_PER_NUMBER * sum(values.size for values in result.series.values())
            size = count * sum(map(len, parts)) + table_bytes
            folder.begin(view, {"times": times_digest(result.times), **settings}, count, size, result.model)
        write_frame(folder.path, view, frame, parts)
    write_index(folder.path, view, result.times)


class RunsWriter(Autosaving, Watcher):
    """Watches an ensemble that is being filled, or is shown the individuals of finished runs."""

    def __init__(self, folder: Folder, source: Ensemble | Runs) -> None:
        super().__init__()
        self._folder = folder
        self._source = source
        self._settings = particle_settings(source)
        self._encoder = IndividualEncoder(on_nodes=source.settings.engine != "free")
        self._frames_written = 0
        self._frames_indexed = 0

    def individuals(self, frame: int, points: Array, compartments: Array) -> None:
        parts = self._encoder.encoded(points, compartments)
        if frame == 0:
            count = len(self._source.times)
            size = count * sum(map(len, parts)) + self._source.shares.nbytes
            self._folder.begin("particles", self._settings, count, size)
        write_frame(self._folder.path, "individuals", frame, parts)
        self._frames_written = frame + 1
        self.grown()

    def resume(self) -> None:
        """Go on with the runs that the folder has."""
        self._folder.reopen("particles", self._settings)
        self._frames_written = len(self._source.times)
        self.grown()

    def runs(self) -> None:
        self.grown()

    def save(self) -> None:
        finished = runs_of(self._source) if isinstance(self._source, Ensemble) else self._source
        frames = self._frames_written
        if frames > self._frames_indexed:
            write_index(self._folder.path, "individuals", finished.times[:frames])
            self._frames_indexed = frames
        if len(finished) and frames == len(finished.times):
            self._write_tables(finished)
            if len(finished) == self._settings["runs"]:
                self._folder.finish("particles")

    def _write_tables(self, runs: Runs) -> None:
        """``runs.csv`` comes last, since it says how many runs the folder has."""
        folder = self._folder
        _write_table(folder, "events.csv", table_of(runs, "events"))
        if runs.arrival_times is not None:
            regions = list(runs.model.domain.regions)
            folder.write("arrivals.csv", partial(arrivals_table, regions, runs.arrival_times, folder.model.run.begin))
        if len(runs) >= FEWEST_RUNS_FOR_QUANTILES:
            _write_table(folder, "quantiles.csv", table_of(runs, "quantiles"))
        _write_table(folder, "runs.csv", table_of(runs))


def particle_settings(runs: Ensemble | Runs) -> dict[str, Any]:
    """What the record keeps of the runs that are asked for."""
    count = len(runs.events)
    files = list(VIEWS["particles"].files)
    settings = {"times": times_digest(runs.times), **runs.settings._asdict(), "runs": count, "files": files}
    if count >= FEWEST_RUNS_FOR_QUANTILES:
        files.append("quantiles.csv")
    if runs.arrival_times is not None:
        files.append("arrivals.csv")
        settings["regions"] = runs.arrival_times.shape[1]
    return settings


def write_runs(folder: Folder, runs: Runs) -> None:
    with RunsWriter(folder, runs) as writer:
        for frame, time in enumerate(runs.times):
            writer.individuals(frame, *runs.individuals(time))
