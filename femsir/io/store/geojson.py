"""`write_geojson`: each district's outline with its results, for a GIS."""

from __future__ import annotations

import datetime
import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, located, warn
from femsir.expressions.dates import days_since
from femsir.io.files import write_text
from femsir.io.store.results import by_view
from femsir.io.store.stored import Results
from femsir.io.text import as_path
from femsir.model.run import frame_at
from femsir.results.base import table_of
from femsir.results.model_info import ModelInfo, info_of
from femsir.results.table import PEOPLE, PER_100_000, Table, iso_dates, moments
from femsir.space.domains.domain import Domain
from femsir.space.domains.region_shapes import region_shapes

# A property's name, and its value in each region by the region's name.
Columns = Iterator[tuple[str, Mapping[str, Any]]]

_RUN_LEVELS = {"median": 0.5, "5%": 0.05, "95%": 0.95}


def write_geojson(file: str | os.PathLike[str], *results: Any, time: float | str | datetime.date | None = None) -> Path:
    """Write a feature for each region, with its outline in longitude and latitude and its results as properties.

    Amounts are in people if the population is known, and otherwise shares of it. What does not exist is null.

    Args:
        file: ending in ``.geojson`` or ``.json``.
        results: of one model, in any order: from `solve`, `fluctuate`, `simulate`, `threshold`, `sensitivity`, `fit`
            and `forecast`; or what `load_results` gives.
        time: the output time, or its date, at which the limit and the runs are read; by default the last.

    Example:
        >>> import femsir as fs
        >>> limit = fs.solve(fs.load("examples/demo.toml", {"domain.spacing": 35}), times=[0, 1])
        >>> fs.write_geojson("districts.geojson", limit).name
        'districts.geojson'
    """
    path = as_path(file)
    if path.suffix.lower() not in (".geojson", ".json"):
        raise InputError(f"{path}: give a name that ends in .geojson.")
    found = by_view(_unpacked(results), _COLUMNS_OF_VIEW, "each of the kinds that have results by region")
    info = info_of(next(result.model for view, result in found.items() if view != "fluctuations"))
    domain = info.domain
    if domain.dimension != 2 or not domain.regions:
        raise InputError("GeoJSON holds districts, and these results are not on a map with named regions.")
    if isinstance(time, str | datetime.date):
        with located("time"):
            time = days_since(info.run.begin, time)
    last_times = [found[view].times[-1] for view in ("limit", "particles") if view in found]
    if time is None and last_times:  # all the columns are of one time
        time = min(last_times)
    if domain.map_projection is None:
        warn(
            f"the domain has no longitude and latitude, so {path} is in its own x and y. Tell your GIS which they are."
        )

    columns: dict[str, Mapping[str, Any]] = {"name": {region: region for region in domain.regions}}
    population = next((found[view].population for view in ("fluctuations", "particles") if view in found), None)
    if population := population or info.run.population:
        columns["population"] = {region: round(float(population) * share) for region, share in info.regions.items()}
    for view, result in found.items():
        for name, values in _COLUMNS_OF_VIEW[view](result, info, time, population):
            while name in columns and columns[name] != values:  # a compartment may be called "name"
                name += "_"
            columns[name] = values
    write_text(path, _collection(domain, columns))
    return path


def _unpacked(results: tuple[Any, ...]) -> list[Any]:
    """With a folder's results in place of the folder."""
    unpacked = []
    for result in results:
        if isinstance(result, Results):
            views = (getattr(result, "runs" if view == "particles" else view) for view in _COLUMNS_OF_VIEW)
            unpacked += [view for view in views if view is not None] or [result]
        else:
            unpacked.append(result)
    return unpacked


def _collection(domain: Domain, columns: Mapping[str, Mapping[str, Any]]) -> str:
    """The text, with a line for each feature."""
    lines = []
    for region, shape in region_shapes(domain).items():
        properties = {name: _finite_or_none(values.get(region)) for name, values in columns.items()}
        feature = {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(shape)}
        lines.append(json.dumps(feature, ensure_ascii=False, allow_nan=False))
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(lines) + "\n]}\n"


def _finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _regional(result: Any, name: str, population: Any) -> Table | None:
    """A table by region, in people if possible."""
    table = table_of(result, name).by_region()
    if table is None or not population:
        return table
    return replace(table, population=population).in_units(PEOPLE)


def _column(table: Table, values: Array) -> dict[str, Any]:
    return dict(zip(table.axes[-1]["region"], values.tolist(), strict=True))


def _label(series: str) -> str:
    """As a property is called: "new cases in {region}" would be a poor name for a column."""
    return series.replace("{region}", "region")


def _time_columns(name: str, info: ModelInfo, times: Mapping[str, float]) -> Columns:
    """The times, and their dates if there are any. In `name`, {} stands for "time" and for "date"."""
    yield name.replace("{}", "time"), times
    if info.run.begin:
        dates = iso_dates(moments(np.array(list(times.values())), info.run.begin))
        known = {region: date for region, date in zip(times, dates, strict=True) if date != "NaT"}
        yield name.replace("{}", "date"), known


def _moment_columns(info: ModelInfo, time: float) -> Columns:
    return _time_columns("{}", info, dict.fromkeys(info.domain.regions, float(time)))


def _limit_columns(limit: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    frame = frame_at(limit.times, time)
    yield from _moment_columns(info, limit.times[frame])
    table = _regional(limit, "limit", population)
    assert table is not None
    incidences = {info.regional[name][0] for name in info.incidences if name in info.regional}
    peaked = [name for name in table.series if name in info.infected or name not in info.compartments]
    for units, suffix in [(table.units, ""), (PER_100_000, " per 100,000")][: 2 if info.regions else 1]:
        for name, values in table.in_units(units).series.items():  # (time, region)
            yield f"{_label(name)}{suffix}", _column(table, values[frame])
            if name in peaked:
                yield f"{_label(name)} peak{suffix}", _column(table, values.max(axis=0))
            if name in incidences:
                yield f"{_label(name)} total{suffix}", _column(table, values[: frame + 1].sum(axis=0))
    for name in peaked:
        values = table.series[name]
        peak_times = np.where(values.any(axis=0), limit.times[values.argmax(axis=0)], np.nan)
        yield from _time_columns(f"{_label(name)} peak {{}}", info, _column(table, peak_times))


def _fluctuation_columns(noise: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    if not info.regional:  # and the standard deviations need not be computed
        return
    frame = frame_at(noise.times, time)
    for kind in ("std", "reliable"):
        table = _regional(noise, kind, population)
        assert table is not None
        for name, values in table.series.items():
            yield f"{_label(name)} {kind}", _column(table, values[frame])


def _run_columns(runs: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    frame = frame_at(runs.times, time)
    yield from _moment_columns(info, runs.times[frame])
    took_off = runs.took_off
    if table := _regional(runs, "runs", runs.population):
        for name, values in table.series.items():  # (run, time, region)
            for heading, level in _RUN_LEVELS.items():
                yield f"{_label(name)} {heading} of runs", _column(table, np.quantile(values[:, frame], level, axis=0))
                if took_off.any():
                    quantiles = np.quantile(values[took_off, frame], level, axis=0)
                    yield f"{_label(name)} {heading} of outbreaks", _column(table, quantiles)
    arrivals = {region: np.where(np.isnan(times), np.inf, times) for region, times in runs.arrivals.items()}
    yield "share of runs that reach it", {region: float(np.isfinite(own).mean()) for region, own in arrivals.items()}
    medians = {region: float(np.quantile(own, 0.5, method="inverted_cdf")) for region, own in arrivals.items()}
    yield from _time_columns("median arrival {}", info, medians)


def _threshold_columns(threshold: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    """At its first time."""
    domain = info.domain
    for name, values in threshold.fields.items():
        own = {region: values[0][domain.cell_nodes[cells]] for region, cells in domain.regions.items()}
        yield f"{name} lowest", {region: float(each.min()) for region, each in own.items()}
        yield f"{name} highest", {region: float(each.max()) for region, each in own.items()}


def _sensitivity_columns(sensitivity: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    """The derivatives of the whole domain's observables by each rate in the region."""
    table = _regional(sensitivity, "fields", population)
    assert table is not None
    of_regions = tuple(f"d({name})/" for name in info.regional)
    for name, values in table.series.items():
        if not name.startswith(of_regions):
            yield name, _column(table, values)


def _fit_columns(fit: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    """The sums over each table's rows. Those that are missing are left out of both."""
    for target, fitted in fit.fitted.items():
        if not info.domain.regions.keys() & fitted.locations:
            continue
        is_known = ~np.isnan(fitted.observed)
        for name in ("observed", "fitted"):
            sums = np.where(is_known.any(axis=0), np.sum(getattr(fitted, name), axis=0, where=is_known), np.nan)
            totals = dict(zip(fitted.locations, sums.tolist(), strict=True))
            yield f"{target} {name} total", totals
            people = {region: population * share for region, share in info.regions.items() if share > 0}
            rates = {region: 1e5 * total / people[region] for region, total in totals.items() if region in people}
            yield f"{target} {name} total per 100,000", rates


def _forecast_columns(forecast: Any, info: ModelInfo, time: float | None, population: Any) -> Columns:
    """From the last origin."""
    table = table_of(forecast, "intervals")
    yield from _time_columns("origin {}", info, dict.fromkeys(info.domain.regions, float(table.axes[1]["origin"][-1])))
    for number, target in enumerate(table.axes[0]["target"]):
        for name in ("median", "lower", "upper"):
            for horizon, values in enumerate(table.series[name][number, -1], start=1):
                yield f"{target} {name} at horizon {horizon}", _column(table, values)


_COLUMNS_OF_VIEW = {
    "limit": _limit_columns,
    "fluctuations": _fluctuation_columns,
    "particles": _run_columns,
    "threshold": _threshold_columns,
    "sensitivity": _sensitivity_columns,
    "fit": _fit_columns,
    "forecast": _forecast_columns,
}
