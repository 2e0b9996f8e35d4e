"""Fits and forecasts as tables. Their targets may differ in times and in regions; what one lacks is NaN."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from femsir.arrays import Array
from femsir.results.model_info import info_of
from femsir.results.table import PEOPLE, Axis, Table, time_axis

if TYPE_CHECKING:
    from femsir.inference.results import Fitted, Forecast

_LEVEL_OF_SERIES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


def records_table(names: Sequence[str], records: Sequence[Sequence[Any]], keys: int) -> Table:
    """Of records whose first `keys` fields label them, and whose others are numbers."""
    positions = [_positions(record[key] for record in records) for key in range(keys)]
    values = np.full((*map(len, positions), len(names) - keys), np.nan)
    for record in records:
        values[tuple(own[label] for own, label in zip(positions, record, strict=False))] = record[keys:]
    axes = [{name: list(own)} for name, own in zip(names, positions, strict=False)]
    series = dict(zip(names[keys:], np.moveaxis(values, -1, 0), strict=True))
    if "count" in series and np.isfinite(series["count"]).all():
        series["count"] = series["count"].astype(int)
    return Table(axes, series, is_ragged=True)


def fitted_table(model: Any, tables: Mapping[str, Fitted], names: Sequence[str]) -> Table:
    """These series of each target, as (target, time, region)."""
    times = np.unique(np.concatenate([fitted.times for fitted in tables.values()]))
    regions = _positions(region for fitted in tables.values() for region in fitted.locations)
    series = {name: np.full((len(tables), len(times), len(regions)), np.nan) for name in names}
    for target, fitted in enumerate(tables.values()):
        columns = np.array([regions[region] for region in fitted.locations])
        block = np.ix_(np.searchsorted(times, fitted.times), columns)
        for name in names:
            series[name][target][block] = getattr(fitted, name)
    axes = [{"target": list(tables)}, time_axis(times, model.run.begin), {"region": list(regions)}]
    return _counts_table(model, axes, series)


def forecast_table(forecast: Forecast) -> Table:
    """The "value" as (target, origin, horizon, region, quantile), beside what was "observed"."""
    predictions = forecast.predictions
    targets = _positions(prediction.target for prediction in predictions)
    origins = _positions(sorted(prediction.origin for prediction in predictions))
    regions = _positions(region for prediction in predictions for region in prediction.locations)
    ahead = len(predictions[0].times)

    times = np.full((len(targets), len(origins), ahead), np.nan)
    observed = np.full((*times.shape, len(regions)), np.nan)
    values = np.full((*observed.shape, len(forecast.levels)), np.nan)
    for prediction in predictions:
        which = targets[prediction.target], origins[prediction.origin]
        columns = [regions[region] for region in prediction.locations]
        times[which] = prediction.times
        observed[which][:, columns] = prediction.observed
        values[which][:, columns] = prediction.quantiles

    axes = [
        {"target": list(targets)},
        time_axis(np.array(list(origins), float), forecast.begin, "origin"),
        {"horizon": np.arange(1, ahead + 1)},
        {"region": list(regions)},
        {"quantile": forecast.levels},
    ]
    table = _counts_table(forecast.model, axes, {"value": values, "observed": observed})
    return replace(table, labels=time_axis(times, forecast.begin))


def interval_table(forecast: Forecast) -> Table:
    """The median and the ends of the 95% interval, in place of the axis of quantiles."""
    table = forecast_table(forecast)
    series = {}
    for name, level in _LEVEL_OF_SERIES.items():
        series[name] = table.series["value"][..., np.abs(forecast.levels - level).argmin()]
    series["observed"] = table.series["observed"]
    return replace(table, axes=table.axes[:-1], series=series, amounts=list(series))


def _counts_table(model: Any, axes: Sequence[Axis], series: Mapping[str, Array]) -> Table:
    population = model.run.population
    regions = info_of(model).regions
    return Table(
        axes, series, amounts=list(series), units=PEOPLE, population=population, regions=regions, is_ragged=True
    )


def _positions(labels: Iterable[Any]) -> dict[Any, int]:
    return {label: position for position, label in enumerate(dict.fromkeys(labels))}
