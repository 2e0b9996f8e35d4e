"""Forecasts see only their past, and are as wide as they should be."""

import datetime

import numpy as np
import pytest
from scipy import stats

import femsir as fs
from femsir.inference.results import QUANTILES, covers, weighted_interval_score
from tests.support import outbreaks

MONDAYS = [datetime.date(2030, 1, 7) + datetime.timedelta(weeks=week) for week in range(12)]
CASES = [28, 71, 190, 455, 860, 1150, 880, 430, 170, 66, 21, 9]


def with_random_rate(cases):
    table = {"date": MONDAYS[: len(cases)], "cases": cases}
    model = outbreaks.well_mixed(outbreaks.weekly(table, stamp="start"), {"contacts": outbreaks.PRIORS["contacts"]})
    infection = fs.Infection("S", "I", rate="contacts*exp(drift)")
    transitions = (infection, *model.transitions[1:])
    return fs.Model.of(
        outbreaks.described(model, transitions=transitions, random={"drift": fs.Random(sd=0.1, in_time=20)})
    )


def test_neither_later_rows_nor_other_origins_change_a_forecast():
    origin = MONDAYS[8]
    (alone,) = fs.forecast(with_random_rate(CASES[:9]), 2, origin).predictions
    *_, among = fs.forecast(with_random_rate([*CASES[:9], 900, 0, 5]), 2, [MONDAYS[7], origin]).predictions
    assert np.array_equal(alone.quantiles, among.quantiles)
    assert among.times.tolist() == [63, 70]
    assert among.observed[:, 0].tolist() == [900, 0]
    (changed,) = fs.forecast(with_random_rate([*CASES[:8], 400]), 2, origin).predictions
    assert (changed.quantiles[0] > alone.quantiles[0]).all()


def test_intervals_cover_exact_outbreaks_and_those_of_a_wrong_model_do_not():
    tables = list(outbreaks.reports(outbreaks.well_mixed(), 40, seed=1))

    def coverage(**parameters):
        covered = []
        for table in tables:
            (prediction,) = fs.forecast(outbreaks.well_mixed(outbreaks.weekly(table), **parameters), 2, 14).predictions
            covered.append(covers(prediction.quantiles[1], prediction.observed[1], 0.8)[0])
        return stats.binomtest(int(sum(covered)), len(covered), 0.8).pvalue

    assert coverage() > 1e-3
    assert coverage(contacts=0.42) < 1e-6


def test_the_score_is_the_weighted_sum_of_the_intervals_scores():
    quantiles = stats.norm.ppf(QUANTILES, 10, 3)
    observed = 14.5
    total = abs(observed - 10) / 2
    for level, lower, upper in zip(QUANTILES[:11], quantiles, quantiles[::-1], strict=False):
        total += level * (upper - lower) + max(lower - observed, 0) + max(observed - upper, 0)
    assert weighted_interval_score(quantiles, np.array(observed)) == pytest.approx(total / 11.5)


@pytest.mark.parametrize(("origin", "message"), [("2029-01-01", "before the first row"), ("1 June", "year-month-day")])
def test_bad_origins_are_refused(origin, message):
    with pytest.raises(fs.InputError, match=message):
        fs.forecast(with_random_rate(CASES), 1, origin)
