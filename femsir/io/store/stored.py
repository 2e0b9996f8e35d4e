"""`load_results`: a folder of results, read back. It needs neither the scenario nor its inputs, and runs no code."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from femsir.analysis.sensitivity import Sensitivity
from femsir.analysis.threshold import Threshold
from femsir.errors import InputError, warn
from femsir.fluctuations.paths import Paths
from femsir.fluctuations.result import Fluctuations
from femsir.inference.fitting import Fit
from femsir.inference.results import Forecast
from femsir.io.scenario.sweeps import Sweep
from femsir.io.store.inference.fits import StoredFit
from femsir.io.store.inference.forecasts import stored_forecast
from femsir.io.store.inference.sensitivities import stored_sensitivity
from femsir.io.store.model_info import ModelInfo, from_record
from femsir.io.store.record import RECORD, Contents, read_record
from femsir.io.store.stored_domain import DOMAIN, mesh_file, read_domain
from femsir.io.store.stored_frames import PinnedFile
from femsir.io.store.stored_views import StoredFluctuations, StoredLimit, stored_paths, stored_runs, stored_threshold
from femsir.io.store.sweep_tables import stored_sweep
from femsir.io.store.tables import reading
from femsir.io.text import as_path, read_text
from femsir.limit.result import Limit
from femsir.particles.result import Runs
from femsir.results.base import Result, Tables, table_of, tables_of
from femsir.results.table import Table
from femsir.space.domains.domain import Domain
from femsir.validation.tables import comparison_table, stored_comparisons


class Results(Result):
    """What a folder holds. Made by `load_results`. Iterating gives what can be drawn, as in ``plot(*results)``.

    Attributes:
        limit, fluctuations, runs: as `solve`, `fluctuate` and `simulate` gave them, or None if the folder has none.
            Their numbers are all there; what would need the model, such as a new observable, is refused.
        paths, threshold, sensitivity, fit, forecast, sweep: likewise.
        validation: the contents of ``validation.json``, or None.
        record: the contents of ``run.json``.
        complete: False if a computation was cut short, so that there are fewer times or runs than were asked for.

    Its tables are those of all its results, and the main one is the first that it has of the above.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.1)
        >>> files = fs.write_results("out/both", fs.fluctuate(fs.solve(model, [0, 1]), population=1000))
        >>> results = fs.load_results("out/both")
        >>> results.to_pandas("std", units="people").shape, results.domain.dimension
        ((2, 3), 1)
    """

    limit: Limit | None = None
    fluctuations: Fluctuations | None = None
    runs: Runs | None = None
    paths: Paths | None = None
    threshold: Threshold | None = None
    sensitivity: Sensitivity | None = None
    fit: Fit | None = None
    forecast: Forecast | None = None
    sweep: Sweep | None = None
    validation: dict[str, Any] | None = None

    def __init__(self, folder: Path) -> None:
        self._path = folder
        self.record = read_record(folder)
        contents = Contents(folder, self.record)
        entries = self.record["views"]
        self.complete = all(entry["complete"] and not contents.missing(view) for view, entry in entries.items())
        with reading(folder / RECORD, TypeError):
            self._model = from_record(self.record, partial(_read_domain, PinnedFile(folder / DOMAIN)))
        self._read_views(contents)

    def _model_of(self, contents: Contents, view: str) -> ModelInfo:
        """With the mesh of the view's fields, which is its own if it was chosen for an accuracy."""
        if mesh_file(view) not in self.record["views"][view]["files"]:
            return self._model
        return from_record(self.record, partial(_read_domain, PinnedFile(contents.file(mesh_file(view)))))

    def _read_views(self, contents: Contents) -> None:
        try:
            if entry := contents.entry("limit"):
                self.limit = StoredLimit(contents, self._model_of(contents, "limit"), entry)
                if entry["complete"] and (entry := contents.entry("fluctuations")):
                    self.fluctuations = StoredFluctuations(contents, self.limit, entry)
            if entry := contents.entry("particles"):
                self.runs = stored_runs(contents, self._model, entry)
            if entry := contents.entry("paths"):
                self.paths = stored_paths(contents, self._model_of(contents, "paths"), entry)
            if entry := contents.entry("threshold"):
                self.threshold = stored_threshold(contents, self._model_of(contents, "threshold"), entry)
            if entry := contents.entry("sensitivity"):
                self.sensitivity = stored_sensitivity(contents, self._model_of(contents, "sensitivity"), entry)
            if contents.entry("fit"):
                self.fit = StoredFit(contents, self._model)
            if entry := contents.entry("forecast"):
                self.forecast = stored_forecast(contents, self._model, entry)
            if entry := contents.entry("sweep"):
                self.sweep = stored_sweep(contents, self._model, entry)
        except (LookupError, TypeError):
            raise InputError(f"{self._path / RECORD}: the settings of a view are damaged. Compute it again.") from None
        if contents.entry("validation"):
            path = contents.file("validation.json")
            with reading(path):
                self.validation = json.loads(read_text(path))

    @property
    def domain(self) -> Domain:
        """The mesh that the results are on. It is read when it is first used."""
        return (self.limit.model if self.limit else self._model).domain

    @property
    def _views(self) -> list[Any]:
        views = [self.limit, self.fluctuations, self.runs, self.paths, self.threshold, self.sensitivity]
        return [view for view in (*views, self.fit, self.forecast, self.sweep) if view is not None]

    def _tables(self) -> Tables:
        tables: dict[str, Any] = {}
        for view in self._views:
            tables |= {name: make for name, make in tables_of(view).items() if name not in tables}
        if validation := self.validation:
            begin = self._model.run.begin
            tables["validation"] = lambda: comparison_table(stored_comparisons(validation["comparisons"]), begin)
        return tables

    def _summary(self) -> Table | None:
        return table_of(self) if self._views else None

    def _remarks(self) -> str:
        remarks = [f"Validation: {self.validation['verdict']}."] if self.validation else []
        remarks += [f'Below is the table "{next(iter(self._tables()))}".'] if self._views else []
        return " ".join(remarks)

    def __iter__(self) -> Iterator[Any]:
        return (view for view in (self.limit, self.fluctuations, self.runs, self.threshold) if view is not None)

    def __repr__(self) -> str:
        kind = "Results" if self.complete else "Incomplete Results"
        return f"<{kind} in {self._path}: {', '.join(self.record['views'])}>"


def _read_domain(file: PinnedFile) -> Domain:
    with reading(file.path):
        file.check_unchanged()
        return read_domain(file.path)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read back what a command or `write_results` wrote. Fields and individuals are read when they are used.

    Args:
        folder: the folder, or its ``run.json``.

    Example:
        >>> import femsir as fs
        >>> model = fs.sir(fs.torus([(0, 1)], cells=4), infection_rate=2, recovery_rate=1, infected=0.1)
        >>> files = fs.write_results("out/ring", fs.solve(model, [0, 1]))
        >>> fs.load_results("out/ring").limit
        <Limit of S, I, R at 2 times up to 1>
    """
    path = as_path(folder)
    if path.name == RECORD:
        path = path.parent
    if not (path / RECORD).exists():
        problem = f"there is no {RECORD} in it" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path}: {problem}. Give a folder that femsir wrote results into.")
    results = Results(path)
    if not results.complete:
        warn(f"{path}: the results are incomplete: they are still being computed, were cut short or have lost a file.")
    return results
