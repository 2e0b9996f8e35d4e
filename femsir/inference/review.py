"""A last pass of the filter, at the estimates, that keeps what users want to see."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from femsir.arrays import Array
from femsir.compiled.cases import case_rows
from femsir.inference.filtering import moments, updates
from femsir.inference.filtering.passes import Filter
from femsir.inference.filtering.schedule import Leg, Table
from femsir.inference.results import EVERYWHERE, Course, Fitted

_MOST_TIMES = 120


def review(kalman: Filter, legs: Sequence[Leg]) -> tuple[dict[str, Fitted], Course]:
    packed = kalman.start().moments
    mean, covariance = kalman.split(packed)
    # The predicted mean and variance and the fitted mean, as (3, row, series) for each table.
    reports = [np.full((3, *table.values.shape), np.nan) for table in kalman.tables]
    watched = {leg.end for leg in legs[::-1][:: len(legs) // _MOST_TIMES + 1]}
    snapshots = []
    for leg in kalman.arrive(legs, packed):
        rows = {(index, row): kalman.measurement(index, leg.end) for index, row in leg.rows}
        for (index, row), measurement in rows.items():
            predicted = np.empty((2, len(measurement.values)))
            updates.predict_reports(measurement, mean, covariance, kalman.work.gradient, predicted)
            reports[index][:2, row] = predicted
        kalman.condition(leg, packed)
        for (index, row), measurement in rows.items():
            reports[index][2, row] = measurement.reporting * (measurement.weights @ mean[: len(covariance)])
        if leg.end in watched:
            snapshots.append((leg.end, *_snapshot(kalman, leg.end, packed)))

    times, numbers, rates = zip(*snapshots, strict=True)
    by_key = {key: np.array([each[key] for each in rates]) for key in rates[0]}
    course = Course(np.array(times), np.array(numbers), by_key, kalman.reduced.patches.of_node)
    return {table.name: _fitted(table, *report) for table, report in zip(kalman.tables, reports, strict=True)}, course


def _fitted(table: Table, predicted: Array, variance: Array, fitted: Array) -> Fitted:
    """Intervals are those of the negative binomial law with these moments where there is one, and otherwise normal."""
    levels = np.array([0.025, 0.975])[:, None, None]
    bounds = predicted + stats.norm.ppf(levels) * np.sqrt(variance)
    if table.data.noise != "normal":
        expected = np.maximum(predicted, 1e-9)
        success = expected / np.maximum(variance, expected * (1 + 1e-6))
        counted = stats.nbinom.ppf(levels, expected * success / (1 - success), success)
        bounds = np.where(variance >= predicted, counted, np.maximum(bounds, 0))
    return Fitted(table.stamps, table.regions or (EVERYWHERE,), table.values, fitted, predicted, *bounds)


def _snapshot(kalman: Filter, time: float, packed: Array) -> tuple[float, dict[str, Array]]:
    """The reproduction number, and the rates that are worth a map."""
    reduced = kalman.reduced
    model = reduced.model
    network = reduced.network
    work = kalman.work
    work.fields[:] = reduced.field_table(np.array([time]))[0]
    cases = np.concatenate(
        [np.empty(0, int), *(reduced.entries(reduced.stages.of_row[row]).ravel() for row in case_rows(model))]
    )
    cases = cases[cases < reduced.uncertain]

    # The next-generation matrix is F V⁻¹ (Diekmann, Heesterbeek and Roberts, 2010). With P = 1, J P is J.
    probe = packed.copy()
    _, covariance = kalman.split(probe)
    covariance[: reduced.first_random] = np.eye(reduced.first_random, reduced.uncertain)
    couplings = reduced.couplings(time)
    reactions = network.reactions
    without_infection = reactions._replace(factors=reactions.factors * ~reactions.infects[:, None])
    moments.linearise(network._replace(reactions=without_infection), couplings, probe, True, work)
    passing = work.half_slope[np.ix_(cases, cases)]
    moments.linearise(network, couplings, probe, True, work)
    infecting = work.half_slope[np.ix_(cases, cases)] - passing

    rates: dict[str, Array] = {}
    for index, event in enumerate(model.events):
        if event.force or event.random_formula:
            rates.setdefault(event.key, work.rates[index + 1].copy())
    return _spectral_radius(infecting, -passing), rates


def _spectral_radius(infecting: Array, passing: Array) -> float:
    if len(infecting) == 0:
        return np.nan
    entered = np.flatnonzero(infecting.any(axis=1))
    try:
        stays = np.linalg.solve(passing, np.eye(len(passing))[:, entered])
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.abs(np.linalg.eigvals(infecting[entered] @ stays)).max(initial=0))
