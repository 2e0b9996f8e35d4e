"""Which rows a fit and a forecast see, under `begin` and `until`."""

import datetime
import pickle

import numpy as np
import pytest

import femsir as fs
from tests.support import outbreaks

MONDAYS = [datetime.date(2030, 1, 7) + datetime.timedelta(weeks=week) for week in range(8)]
CASES = [28, 71, 190, 455, 860, 1150, 880, 430]


def weekly(rows=8, stamp="start", estimate=None, **run):
    table = {"date": MONDAYS[:rows], "Suspected": [0] * rows, "Cases": CASES[:rows]}
    model = outbreaks.well_mixed()
    data = outbreaks.weekly(table, stamp=stamp)
    return fs.Model.of(outbreaks.described(model, data=data, estimate=estimate, run=fs.Run(population=20_000, **run)))


@pytest.mark.parametrize(("stamp", "until"), [("start", 28), ("start", 34), ("end", 35)])
def test_until_gives_the_fit_and_the_forecast_of_a_table_that_is_cut_there(stamp, until):
    estimate = {"contacts": outbreaks.PRIORS["contacts"]} if until == 28 else {}
    fit = fs.fit(weekly(8, stamp, estimate, until=until))
    cut = fs.fit(weekly(5, stamp, estimate))
    assert fit.estimates == cut.estimates
    assert fit.log_posterior({}) == cut.log_posterior({})
    assert fit.to_pandas("fitted").equals(cut.to_pandas("fitted"))
    assert (fit.fitted["cases"].later_rows, cut.fitted["cases"].later_rows) == (3, 0)

    (prediction,) = fs.forecast(weekly(8, stamp, until=until), 2).predictions
    (of_cut,) = fs.forecast(weekly(5, stamp), 2).predictions
    assert prediction.origin == of_cut.origin
    assert np.array_equal(prediction.quantiles, of_cut.quantiles)
    assert prediction.observed[:, 0].tolist() == CASES[5:7]


def test_an_origin_after_until_sees_every_row_up_to_itself():
    (prediction,) = fs.forecast(weekly(until=14), 1, MONDAYS[5]).predictions
    (without_until,) = fs.forecast(weekly(), 1, MONDAYS[5]).predictions
    assert prediction.past[:, 0].tolist() == CASES[:6]
    assert np.array_equal(prediction.quantiles, without_until.quantiles)


def test_an_until_that_came_from_a_shorter_table_leaves_no_row_out():
    run = pickle.loads(pickle.dumps(weekly(4).run))
    longer = weekly()
    longer.run = run
    assert fs.fit(longer).fitted["cases"].observed[:, 0].tolist() == CASES


@pytest.mark.filterwarnings("ignore::femsir.FemsirWarning")
def test_a_fit_says_what_it_read():
    fitted = fs.fit(weekly(begin=MONDAYS[1], until=MONDAYS[4])).fitted["cases"]
    assert (fitted.column, fitted.earlier_rows, fitted.later_rows) == ("Cases", 1, 3)
    assert fitted.observed[:, 0].tolist() == CASES[1:5]


def test_an_until_before_the_first_row_is_refused():
    with pytest.raises(fs.InputError, match=r"data\.cases: it has no value up to until"):
        fs.fit(weekly(stamp="end", until=3))


@pytest.mark.parametrize(("stamp", "days"), [("start", 28), ("end", 35)])
def test_an_until_that_is_a_date_takes_its_begin_from_the_table(stamp, days):
    model = weekly(stamp=stamp, until="2030-02-04", every=7)
    assert (model.run.begin, model.run.until) == (weekly(stamp=stamp).run.begin, days)
    assert fs.fit(model).fitted["cases"].observed[:, 0].tolist() == CASES[:5]


def test_an_until_that_is_a_date_is_refused_before_the_data_or_without_dates():
    with pytest.raises(fs.InputError, match="2029-12-01 is not after 2030-01-07"):
        weekly(until=datetime.date(2029, 12, 1))
    for data in (None, outbreaks.weekly({"time": [7, 14], "cases": [28, 71]})):
        model = outbreaks.well_mixed(data)
        with pytest.raises(fs.InputError, match=r"time 0 has none\. Set begin"):
            model.run = fs.Run(until="2030-02-04")
