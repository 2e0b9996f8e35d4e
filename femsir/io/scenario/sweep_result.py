"""The result of a sweep."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.results.base import Result, Tables
from femsir.results.model_info import info_of
from femsir.results.table import Table, run_axis, time_axis

TABLE_OF_PART = {"series": "sweep", "std": "sweep_std", "runs": "sweep_runs"}

Case = dict[str, Any]


class Sweep(Result):
    """The views of a model for each case of a sweep. Made by `sweep`.

    Attributes:
        cases: for each, the keys that vary and their values.
        times: the output times.
        series: the limit of each observable, as (case, time).
        std: its standard deviation likewise, or None if that was not asked for.
        runs: its particle runs as (case, run, time), or None.
        seed: of every case's runs, or None.

    Its tables are "sweep" and, if they were asked for, "sweep_std" and "sweep_runs". The keys label the cases.

    Example:
        >>> import femsir as fs
        >>> result = fs.sweep("examples/ring_local.toml", {"progression[0].rate": [1, 2]}, times=[1])
        >>> list(result.to_pandas().columns[:2])
        ['progression[0].rate', 'S']
    """

    def __init__(
        self,
        model: Model,
        cases: list[Case],
        times: Array,
        values: Mapping[str, Array],
        seed: int | None,
        begin: datetime.date | None = None,
        inputs: frozenset[Path] = frozenset(),
        populations: Sequence[int | None] = (),
    ) -> None:
        self.cases = cases
        self.times = times
        self.seed = seed

        # What a folder keeps besides.
        self.model = model  # the scenario as it is written, or else the first case
        self.values = values  # "series", and "std" and "runs" if there are any, each with the observable last
        self.begin = begin  # the date of time 0, if all the cases share one
        self.inputs = inputs  # the files that the cases read
        self.populations = list(populations) or [None] * len(cases)  # each case's N, where it is known

        def by_observable(part: str) -> dict[str, Array]:
            return dict(zip(model.observables, np.moveaxis(values[part], -1, 0), strict=True))

        self.series = by_observable("series")
        self.std = by_observable("std") if "std" in values else None
        self.runs = by_observable("runs") if "runs" in values else None

    def _tables(self) -> Tables:
        return {name: partial(self._table, part) for part, name in TABLE_OF_PART.items() if part in self.values}

    def _table(self, part: str) -> Table:
        keys = {key: _labels([case[key] for case in self.cases]) for key in self.cases[0]}
        regional = info_of(self.model).regional
        if regional:  # that name is taken by the axis of regions
            keys = {"region_" if key == "region" else key: labels for key, labels in keys.items()}
        runs = [run_axis(self.values[part].shape[1])] if part == "runs" else []
        axes = [{"case": np.arange(len(self)), **keys}, *runs, time_axis(self.times, self.begin)]
        series = getattr(self, part)
        population = None if None in self.populations else np.array(self.populations, float)
        return Table(axes, series, amounts=list(series), population=population, regional=regional)

    def __len__(self) -> int:
        return len(self.cases)

    def __repr__(self) -> str:
        return f"<Sweep of {len(self):,} cases over {', '.join(self.cases[0])}>"


def _labels(values: list[Any]) -> Array:
    """One key's values: as numbers if they all are, and otherwise as text."""
    are_numbers = all(isinstance(value, int | float) for value in values)
    return np.array(values if are_numbers else [str(value) for value in values])
