"""The filter's parts, against exact laws and against the other views."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from femsir.compiled.distributions import Distribution
from femsir.expressions.scope import Scope
from femsir.inference.filtering import updates
from femsir.inference.filtering.schedule import schedule
from femsir.inference.likelihood import Likelihood
from femsir.inference.reduction.stages import stages_of_law
from femsir.inference.review import review
from femsir.inference.simulation import simulate_reports
from tests.support import example, outbreaks, series_error


def unconditioned(model, observable, **keys):
    """The filter of a model whose table has no count until its last row."""
    times = fs.solve(model).times[1:]
    table = {"time": times, "value": np.append(np.full(len(times) - 1, np.nan), 1)}
    data = {"seen": fs.Data(table=table, observable=observable, noise="normal", sd=1e-6, **keys)}
    likelihood = Likelihood(fs.Model.of(outbreaks.described(model, data=data)).compiled)
    return likelihood.filter_at(likelihood.priors.start), schedule(likelihood.tables)


def predicted(model, observable, **keys):
    kalman, legs = unconditioned(model, observable, **keys)
    packed = kalman.start().moments
    moments = np.empty((len(legs), 2, 1))
    for leg, out in zip(kalman.arrive(legs, packed), moments, strict=True):
        updates.predict_reports(kalman.measurement(0, leg.end), *kalman.split(packed), kalman.work.gradient, out)
    return moments[:, 0, 0] / model.run.population, np.sqrt(moments[:, 1, 0]) / model.run.population


@pytest.mark.parametrize(
    ("build", "observable", "accuracy"),
    [
        (lambda: outbreaks.well_mixed(), "cases", 0.01),
        (lambda: outbreaks.well_mixed(stay=fs.laws.Gamma(5, shape=3)), "I", 0.01),
        (lambda: fs.load(example("rabies"), {"domain.cells": 32}), "I", 0.05),
        (lambda: fs.load(example("three_ages"), {"domain.cells": 16}), "cases", 0.05),
        (lambda: fs.load(example("endemic"), {"domain.cells": 24}), "deaths", 0.05),
    ],
    ids=["markov", "gamma", "rabies", "three_ages", "endemic"],
)
def test_without_counts_the_filter_gives_the_limit_and_its_error_bars(build, observable, accuracy):
    model = build()
    noise = fs.fluctuate(fs.solve(model))
    mean, deviation = predicted(model, observable)
    assert series_error(mean, noise.limit.series[observable][1:]) < accuracy
    assert series_error(deviation, noise.std(observable)[1:]) < 2 * accuracy


def test_simulated_reports_have_the_filters_moments():
    model = outbreaks.well_mixed(seeds=400)
    delayed = {"delay": fs.laws.Gamma(4, shape=2)}
    kalman, legs = unconditioned(model, "cases", **delayed)
    periods = [(np.array([leg.start for leg in legs]), np.array([leg.end for leg in legs]))]
    (reports,) = simulate_reports(kalman, kalman.start().moments, 0.0, periods, 2000, np.random.default_rng(1))
    mean, deviation = np.multiply(predicted(model, "cases", **delayed), 20_000)
    assert series_error(reports.mean(axis=0)[:, 0], mean) < 0.05
    assert series_error(reports.std(axis=0)[:, 0], deviation) < 0.12
    assert series_error(predicted(model, "cases")[0] * 20_000, mean) > 0.2


@given(st.floats(0.01, 500), st.floats(0.05, 30), st.floats(0.5, 50), st.floats(0, 3))
def test_a_negative_binomial_report_updates_as_bayes_rule_does(mean, shape, dispersion, surprise):
    seen = float(int(surprise * mean))
    edges = mean * np.append(0, np.geomspace(1e-9, 1e3, 8000))
    true = (edges[1:] + edges[:-1]) / 2
    chances = -np.diff(stats.gamma.sf(edges, shape, scale=mean / shape))
    chances *= stats.nbinom.pmf(seen, dispersion, dispersion / (dispersion + 0.6 * true))
    after = np.average(true, weights=chances)

    state = np.array([mean])
    covariance = np.array([[mean**2 / shape]])
    log_chance = np.empty(1)
    row = updates.Row(np.array([seen]), np.ones((1, 1)), np.array([0.6]), updates.NEGATIVE_BINOMIAL, dispersion)
    updates.condition(row, 0, state, covariance, np.empty(1), log_chance)
    assert log_chance[0] == pytest.approx(np.log(chances.sum()), abs=0.02)
    assert state[0] == pytest.approx(after, rel=0.02)
    assert covariance[0, 0] == pytest.approx(np.average((true - after) ** 2, weights=chances), rel=0.1)


@given(st.floats(0.3, 4))
def test_stages_have_the_mean_and_the_variance_of_their_law(variation):
    stages = stages_of_law(Distribution("law", fs.laws.Lognormal(5, 5 * variation), Scope(outbreaks.VILLAGE)))
    generator = -np.diag(stages.rates)
    onward = np.flatnonzero(stages.following >= 0)
    generator[onward, stages.following[onward]] = stages.rates[onward]
    waits = np.linalg.inv(-generator)
    assert stages.entry @ waits.sum(axis=1) == pytest.approx(5)
    assert 2 * stages.entry @ (waits @ waits).sum(axis=1) - 25 == pytest.approx((5 * variation) ** 2, rel=1e-5)


def test_the_reproduction_number_is_the_contacts_times_the_stay_times_the_susceptible():
    model = outbreaks.well_mixed(stay=fs.laws.Gamma(5, shape=3))
    course = review(*unconditioned(model, "I")).course
    assert course.reproduction_number[:-1] == pytest.approx(1.75 * fs.solve(model).series["S"][1:-1], rel=0.01)
