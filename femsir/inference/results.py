"""What a fit and a forecast hold: plain arrays, for users, writers and plots alike."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.inference.tables import forecast_table, interval_table, records_table
from femsir.results.base import Result, Tables
from femsir.results.table import EVERYWHERE as EVERYWHERE
from femsir.results.table import Table

# The levels of the forecast hubs.
QUANTILES = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
FITTED_SERIES = ("observed", "fitted", "predicted", "lower", "upper")


class Estimate(NamedTuple):
    """One parameter's posterior: its median, its standard deviation, and a central 95% interval."""

    estimate: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Fitted:
    """One table beside the model at the estimates. Arrays are (row, location), in reported counts.

    Attributes:
        times: the rows' stamps.
        observed: NaN where a count is missing.
        fitted: the mean given the rows up to and including that one.
        predicted, lower, upper: the mean and a 95% interval, given only the rows before it.
        column: the title of the column that was read; None if the table has one for each region or date.
        earlier_rows, later_rows: how many rows were left out for lying before `begin`, and after `until`.
        total: the same for the sum over the table's regions, at the one location "all"; None if it has no regions.
            A sum is missing wherever one of its counts is.
    """

    times: Array
    locations: tuple[str, ...]
    observed: Array
    fitted: Array
    predicted: Array
    lower: Array
    upper: Array
    column: str | None
    earlier_rows: int
    later_rows: int
    total: Fitted | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """The epidemic as the filter saw it, each time given the rows up to then.

    Attributes:
        reproduction_number: the spectral radius of the next-generation matrix at each time. It is above 1 if cases
            could multiply anywhere, even where there are none. It is NaN if the model has no infection, and infinite
            if a case never ends; so are the next two.
        case_weighted_reproduction_number: how many people a case infects in all, if that time's rates and
            susceptibles stay as they are, averaged over the places of that time's cases.
        case_weighted_by_region: the same for the cases in each of the domain's regions, wherever those whom they
            infect live. For a region with no case, it is what one would do there.
        rates: by the key of each infection and of each transition with a random rate, the rate as (time, patch).
        patch_of_node: the patch of each node of the order-1 mesh, ``domain.with_order(1)``.
    """

    times: Array
    reproduction_number: Array
    case_weighted_reproduction_number: Array
    case_weighted_by_region: dict[str, Array]
    rates: dict[str, Array]
    patch_of_node: Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """The forecast of one table from one origin.

    Attributes:
        target: the table's name.
        times: the stamp of each horizon's row.
        quantiles: of the counts that will be reported, as (horizon, location, level) at the `QUANTILES`.
        baseline: the same for repeating the last value, spread by the location's past differences.
        observed: what the table has for those rows, as (horizon, location); NaN where it has nothing.
        past_times, past: the stamps and the values of the rows that were seen.
        parameters: the posterior's mode given those.
        column: the title of the column that was read; None if the table has one for each region or date.
        total: the same for the sum over the table's regions, at the one location "all"; None if it has no regions.
            Each simulation is summed, since quantiles cannot be. A sum is missing wherever one of its counts is.
    """

    target: str
    origin: float
    times: Array
    locations: tuple[str, ...]
    quantiles: Array
    baseline: Array
    observed: Array
    past_times: Array
    past: Array
    parameters: dict[str, float]
    column: str | None
    total: Prediction | None = None


class Score(NamedTuple):
    """The mean over origins and locations, at one horizon. Coverages are of the central 50% and 90% intervals."""

    target: str
    horizon: int
    count: int  # type: ignore[assignment]  # it hides a method of tuples that scores do not need
    wis: float
    coverage_50: float
    coverage_90: float
    baseline_wis: float
    baseline_coverage_50: float
    baseline_coverage_90: float


@dataclass(frozen=True, eq=False)
class Forecast(Result):
    """Forecasts from one or more origins. Made by `forecast`.

    Attributes:
        predictions: one for each origin and table.
        begin: the date of time 0, if there is one.
        method: how they were made, in words.
        seed: repeats them.
        model: what was forecast, with the values that the fits started from.

    Its tables are "forecast", with the quantiles; "intervals", with the median and a 95% interval; "scores"; and
    "total", with the quantiles of the sum over the regions.

    Example:
        >>> import femsir as fs
        >>> model = fs.load("examples/eyam.toml", {"estimate": {}, "parameters": {"beta": 0.02, "alpha": 3.2}})
        >>> forecast = fs.forecast(model, ahead=1, origins=[2])
        >>> len(forecast.levels), forecast.scores[0].horizon
        (23, 1)
        >>> forecast.to_xarray()["value"].dims
        ('target', 'origin', 'horizon', 'region', 'quantile')
    """

    predictions: list[Prediction]
    begin: datetime.date | None
    method: str
    seed: int
    model: Model

    @property
    def levels(self) -> Array:
        """The 23 levels of the quantiles, which are those of the forecast hubs."""
        return QUANTILES

    @property
    def total(self) -> Forecast:
        """The forecast of each table's sum over its regions, with its own `predictions`, `scores` and tables."""
        return replace(self, predictions=[prediction.total or prediction for prediction in self.predictions])

    @property
    def scores(self) -> list[Score]:
        """For each table and horizon at which there are later rows to compare with."""
        scores = []
        for target in dict.fromkeys(prediction.target for prediction in self.predictions):
            own = [prediction for prediction in self.predictions if prediction.target == target]
            for horizon in range(len(own[0].times)):
                observed = np.concatenate([prediction.observed[horizon] for prediction in own])
                known = ~np.isnan(observed)
                if known.any():
                    ours = np.concatenate([prediction.quantiles[horizon] for prediction in own])[known]
                    baseline = np.concatenate([prediction.baseline[horizon] for prediction in own])[known]
                    measures = (*_measures(ours, observed[known]), *_measures(baseline, observed[known]))
                    scores.append(Score(target, horizon + 1, int(known.sum()), *measures))
        return scores

    def _tables(self) -> Tables:
        return {
            "forecast": lambda: forecast_table(self),
            "intervals": lambda: interval_table(self),
            "scores": lambda: records_table(Score._fields, self.scores, keys=2),
            "total": lambda: forecast_table(self.total),
        }

    def _summary(self) -> Table:
        last = max(prediction.origin for prediction in self.predictions)
        return interval_table(replace(self, predictions=[each for each in self.predictions if each.origin == last]))

    def __repr__(self) -> str:
        origins = {prediction.origin for prediction in self.predictions}
        targets = ", ".join(dict.fromkeys(prediction.target for prediction in self.predictions))
        return f"<Forecast of {targets} from {len(origins)} origin(s)>"


def weighted_interval_score(quantiles: Array, observed: Array) -> Array:
    """Twice the pinball loss, averaged over the levels on the last axis (Bracher, Ray, Gneiting and Reich)."""
    errors = observed[..., None] - quantiles
    return 2 * np.maximum(QUANTILES * errors, (QUANTILES - 1) * errors).mean(axis=-1)


def covers(quantiles: Array, observed: Array, share: float) -> Array:
    """Whether the central interval that should hold this share of the counts holds each."""
    lower, upper = (quantiles[..., np.abs(QUANTILES - level).argmin()] for level in ((1 - share) / 2, (1 + share) / 2))
    return (lower <= observed) & (observed <= upper)


def _measures(quantiles: Array, observed: Array) -> tuple[float, float, float]:
    score = weighted_interval_score(quantiles, observed).mean()
    return float(score), float(covers(quantiles, observed, 0.5).mean()), float(covers(quantiles, observed, 0.9).mean())
