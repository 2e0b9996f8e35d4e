"""A last pass of the filter, at the estimates, that keeps what users want to see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from femsir.arrays import Array
from femsir.inference.filtering import updates
from femsir.inference.filtering.passes import Filter
from femsir.inference.filtering.schedule import Leg, Table, within_run
from femsir.inference.reproduction import Reproduction, reproduction
from femsir.inference.results import EVERYWHERE, Course, Fitted

_MOST_TIMES = 120


class Review(NamedTuple):
    """What the pass saw.

    Attributes:
        error_variances: for each table and row, the predicted variance of the sum of the counts that are not missing.
    """

    fitted: dict[str, Fitted]
    course: Course
    error_variances: dict[str, Array]


class _Reports:
    """What the filter expects of one table. Arrays are (row, series), or (row,) for sums over the series."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.predicted = np.full(table.values.shape, np.nan)
        self.variance = np.full(table.values.shape, np.nan)
        self.filtered = np.full(table.values.shape, np.nan)
        self.total_variance = np.full(len(table.values), np.nan)
        self.error_variance = np.full(len(table.values), np.nan)

    def predict(self, row: int, measurement: updates.Row, mean: Array, covariance: Array) -> None:
        moments = np.empty((2, len(measurement.values)))
        updates.predict_reports(measurement, mean, covariance, np.empty(len(covariance)), moments)
        self.predicted[row], self.variance[row] = moments

        # The series share the epidemic's randomness, and each has its own noise of reporting besides.
        read = np.flatnonzero(measurement.weights.any(axis=0))
        weights = measurement.reporting[:, None] * measurement.weights[:, read]
        among_series = weights @ covariance[np.ix_(read, read)] @ weights.T
        np.fill_diagonal(among_series, self.variance[row])
        is_known = ~np.isnan(self.table.values[row])
        self.total_variance[row] = max(among_series.sum(), 0)
        self.error_variance[row] = max(is_known @ among_series @ is_known, 0)

    def as_fitted(self) -> Fitted:
        fitted = _fitted(self.table, self.predicted, self.variance, self.filtered)
        if not self.table.regions:
            return fitted
        predicted = self.predicted.sum(axis=1, keepdims=True)
        filtered = self.filtered.sum(axis=1, keepdims=True)
        return replace(fitted, total=_fitted(self.table.summed(), predicted, self.total_variance[:, None], filtered))


def review(kalman: Filter, legs: Sequence[Leg]) -> Review:
    """The legs are those of the rows within the run."""
    packed = kalman.start().moments
    mean, covariance = kalman.split(packed)
    reports = [_Reports(table) for table in within_run(kalman.tables, kalman.reduced.model.run)]
    watched = {leg.end for leg in legs[::-1][:: len(legs) // _MOST_TIMES + 1]}
    times = []
    reproductions = []
    rates = []
    for leg in kalman.arrive(legs, packed):
        rows = {(index, row): kalman.measurement(index, leg.end) for index, row in leg.rows}
        for (index, row), measurement in rows.items():
            reports[index].predict(row, measurement, mean, covariance)
        kalman.condition(leg, packed)
        for (index, row), measurement in rows.items():
            reports[index].filtered[row] = measurement.reporting * (measurement.weights @ mean[: len(covariance)])
        if leg.end in watched:
            times.append(leg.end)
            reproductions.append(reproduction(kalman, leg.end, packed))
            rates.append(_mapped_rates(kalman))

    return Review(
        {own.table.name: own.as_fitted() for own in reports},
        _course(kalman, times, reproductions, rates),
        {own.table.name: own.error_variance for own in reports},
    )


def _fitted(table: Table, predicted: Array, variance: Array, fitted: Array) -> Fitted:
    """Intervals are those of the negative binomial law with these moments where there is one, and otherwise normal."""
    levels = np.array([0.025, 0.975])[:, None, None]
    bounds = predicted + stats.norm.ppf(levels) * np.sqrt(variance)
    if table.data.noise != "normal":
        expected = np.maximum(predicted, 1e-9)
        success = expected / np.maximum(variance, expected * (1 + 1e-6))
        counted = stats.nbinom.ppf(levels, expected * success / (1 - success), success)
        bounds = np.where(variance >= predicted, counted, np.maximum(bounds, 0))
    return Fitted(
        table.stamps,
        table.regions or (EVERYWHERE,),
        table.values,
        fitted,
        predicted,
        lower=bounds[0],
        upper=bounds[1],
        column=table.column,
        earlier_rows=table.earlier_rows,
        later_rows=table.later_rows,
    )


def _mapped_rates(kalman: Filter) -> dict[str, Array]:
    """The rates that are worth a map, as `reproduction` left them in the workspace."""
    rates: dict[str, Array] = {}
    for index, event in enumerate(kalman.reduced.model.events):
        if event.force or event.random_formula:
            rates.setdefault(event.key, kalman.work.rates[index + 1].copy())
    return rates


def _course(
    kalman: Filter, times: Sequence[float], reproductions: Sequence[Reproduction], rates: Sequence[dict[str, Array]]
) -> Course:
    patches = kalman.reduced.patches
    by_region = {}
    for region in patches.domain.regions:
        shares = patches.share_in_region(region)
        by_region[region] = np.array([each.case_weighted(shares) for each in reproductions])
    return Course(
        times=np.array(times),
        reproduction_number=np.array([each.spectral_radius for each in reproductions]),
        case_weighted_reproduction_number=np.array([each.case_weighted() for each in reproductions]),
        case_weighted_by_region=by_region,
        rates={key: np.array([each[key] for each in rates]) for key in rates[0]},
        patch_of_node=patches.of_node,
    )
