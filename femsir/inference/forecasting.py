"""`forecast`: from each origin, fit the rows so far and simulate those to come."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.model import Model, checked_model
from femsir.errors import InputError, collected_warnings, located, number, warn, whole
from femsir.expressions.dates import days_since
from femsir.inference.filtering.passes import SMALL_STATE
from femsir.inference.filtering.schedule import Leg, Table, schedule, within_run
from femsir.inference.likelihood import Likelihood
from femsir.inference.posterior import ROUGH, Mode, Search, importance_draws, laplace, normal_draws
from femsir.inference.results import EVERYWHERE, QUANTILES, Forecast, Prediction
from femsir.inference.simulation import simulate_reports
from femsir.model.run import seed_of
from femsir.runtime.executors import distributed
from femsir.runtime.progress import progress_bar
from femsir.runtime.threads import spread, using_workers

MAX_AHEAD = 1000
_MEMBERS = 1280
# Where the square of the state's size times the rows is above this, the data leave the parameters little room beside
# the epidemic's own chance, and a pass for each draw of them would take minutes.
_TOO_MUCH_FOR_DRAWS = 2e7


def forecast(
    model: Model,
    ahead: int,
    origins: Iterable[Any] | Any = None,
    *,
    seed: int | None = 0,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Forecast:
    """Forecast the counts that each of the model's tables will report.

    A forecast sees the rows that are stamped up to its origin, and no others. The parameters in `estimate` are fitted
    to those rows. It does not depend on which other origins are asked for. Rows after the run's `until` are seen
    only from an origin that is given and is later; otherwise they serve to score the forecast.

    Args:
        model: an epidemic with `data`.
        ahead: how many periods to forecast.
        origins: dates or times; by default the last row's, up to the run's `until`.
        seed: of the simulations; None for a fresh one.
        workers: how many cores to use; by default all.
        executor: a `concurrent.futures` executor or a Dask client, over which the origins are spread.
        progress: whether to show a progress bar.

    Example:
        >>> import femsir as fs
        >>> known = {"parameters.beta": 0.02, "parameters.alpha": 3.2, "estimate": {}}  # nothing to fit, so it is quick
        >>> susceptible, infectious = fs.forecast(fs.load("examples/eyam.toml", known), ahead=2, origins=2).predictions
        >>> infectious.quantiles.shape  # (horizon, location, level)
        (2, 1, 23)
    """
    with located(checked_model(model).description.file), using_workers(workers):
        *_, finished = forecasts(Search(Likelihood(model.compiled)), ahead, origins, seed, executor, progress)
    return finished


def forecasts(
    search: Search, ahead: int, origins: Any, seed: int | None, executor: Any = None, progress: bool = False
) -> Iterator[Forecast]:
    """The forecast so far, after each origin."""
    likelihood = search.likelihood
    ahead = whole("ahead", ahead, most=MAX_AHEAD)
    seed = seed_of(seed)
    times = _origin_times(origins, likelihood)
    prepare = partial(_task, search if executor is None else likelihood.source, ahead, seed)
    method = f"{likelihood.method}, and then {_MEMBERS:,} simulations from its last state"
    predictions: list[Prediction] = []
    with progress_bar("forecast", len(times), progress) as advance, distributed(prepare, times, executor) as results:
        for new in results:
            predictions = predictions + new
            advance(1)
            yield Forecast(predictions, likelihood.model.run.begin, method, seed, Model.of(likelihood.source))


def _task(source: Search | CompiledModel, ahead: int, seed: int) -> Callable[[float], list[Prediction]]:
    """A worker is sent the model, and makes its own search."""
    with collected_warnings():
        search = source if isinstance(source, Search) else Search(Likelihood(source))
    return partial(_predictions, search, ahead, seed)


def _origin_times(origins: Any, likelihood: Likelihood) -> list[float]:
    first = min(table.stamps[0] for table in likelihood.tables)
    last = max(table.stamps[-1] for table in likelihood.tables)
    furthest = last + MAX_AHEAD * min(table.period for table in likelihood.tables)
    given = list(origins) if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    if origins is None or not given:
        return [max(float(table.stamps[-1]) for table in within_run(likelihood.tables, likelihood.model.run))]
    times = set()
    for origin in given:
        with located("origin"):
            is_time = isinstance(origin, numbers.Real)
            time = number("it", origin) if is_time else float(days_since(likelihood.model.run.begin, origin))
        if not first - 1e-9 <= time <= furthest:
            where = (
                "before the first row, so there is nothing to forecast from"
                if time < first
                else "far past the last row"
            )
            raise InputError(f"origin: {origin} is {where}. Choose one within the table's span.")
        times.add(time)
    return sorted(times)


def _predictions(search: Search, ahead: int, seed: int, origin: float) -> list[Prediction]:
    likelihood = search.likelihood
    tables = likelihood.tables
    legs = schedule(tables, origin)
    mode = search.rough_mode(legs)
    if mode.distance > 2 * ROUGH:
        warn(f"the fit up to time {origin:g} did not converge, so its forecast is doubtful. `fit` tells more.")
    rng = np.random.default_rng([seed, len(legs)])
    points = _parameter_draws(likelihood, mode, legs, rng)
    rows = [table.rows_after(origin, ahead) for table in tables]
    periods = [(starts, ends) for _, starts, ends in rows]

    def simulate(task: tuple[Array, np.random.Generator]) -> list[Array]:
        point, own_rng = task
        with using_workers(1), np.errstate(all="ignore"):
            packed = likelihood.progress_at(point, legs).moments
            members = _MEMBERS // len(points)
            return simulate_reports(likelihood.filter_at(point), packed, legs[-1].end, periods, members, own_rng)

    batches = spread(simulate, zip(points, rng.spawn(len(points)), strict=True), likelihood.size**2 * _MEMBERS)
    parameters = likelihood.priors.named(mode.point)
    return [
        _prediction(table, origin, stamps, np.concatenate(reports), parameters)
        for table, (stamps, _, _), reports in zip(tables, rows, zip(*batches, strict=True), strict=True)
    ]


def _parameter_draws(likelihood: Likelihood, mode: Mode, legs: Sequence[Leg], rng: np.random.Generator) -> Array:
    """Equally likely points of the posterior, each of which gets a share of the members."""
    if len(mode.point) == 0 or likelihood.size**2 * len(legs) > _TOO_MUCH_FOR_DRAWS:
        return np.tile(mode.point, (4, 1))
    if likelihood.size > SMALL_STATE:
        points = normal_draws(mode, 8, rng).points
        points[~np.isfinite(likelihood.log_posterior(points, legs))] = mode.point
        return points
    draws = importance_draws(likelihood, laplace(likelihood, mode, legs), legs, rng)
    levels = (np.arange(32) + rng.random()) / 32  # systematic resampling
    return draws.points[np.searchsorted(draws.weights.cumsum(), levels * draws.weights.sum())]


def _prediction(table: Table, origin: float, stamps: Array, reports: Array, parameters: dict[str, float]) -> Prediction:
    """From the simulated reports, as (member, horizon, series)."""
    seen = table.rows_until(origin)
    past_times = table.stamps[:seen]
    past = table.values[:seen]
    method: Any = "linear" if table.data.noise == "normal" else "inverted_cdf"
    quantiles = np.moveaxis(np.quantile(reports, QUANTILES, axis=0, method=method), 0, -1)
    observed = np.full(reports.shape[1:], np.nan)
    for horizon, stamp in enumerate(stamps):
        nearest = np.abs(table.stamps - stamp).argmin()
        if nearest >= seen and abs(table.stamps[nearest] - stamp) < table.period / 4:
            observed[horizon] = table.values[nearest]
    baseline = np.array([persistence(past, horizon + 1) for horizon in range(len(stamps))])
    baseline = baseline if table.data.noise == "normal" else baseline.clip(0)
    locations = table.regions or (EVERYWHERE,)
    prediction = Prediction(
        table.name, origin, stamps, locations, quantiles, baseline, observed, past_times, past, parameters, table.column
    )
    if not table.regions:
        return prediction
    total = _prediction(table.summed(), origin, stamps, reports.sum(axis=2, keepdims=True), parameters)
    return replace(prediction, total=total)


def persistence(past: Array, horizon: int) -> Array:
    """Each series' last value, spread by its past changes over as many rows, taken both ways; as (series, level)."""
    quantiles = np.zeros((past.shape[1], len(QUANTILES)))
    for series, values in enumerate(past.T):
        known = values[~np.isnan(values)]
        changes = values[horizon:] - values[:-horizon]
        changes = changes[~np.isnan(changes)]
        if len(known):
            quantiles[series] = known[-1]
        if len(changes):
            quantiles[series] += np.quantile(np.append(changes, -changes), QUANTILES)
    return quantiles
