"""`femsir fit` and `femsir forecast`, on weekly counts of three districts with one gap."""

import datetime

import numpy as np
import pytest

import femsir as fs
from femsir.inference import forecasting
from femsir.io.store.inference.fits import SearchWriter
from tests.support.commands import contents, femsir, outbreak, same, text_table

COUNTS = {"West": [9, 22, 61, "", 390, 1010], "Côte Est": [0, 3, 10, 31, 85, 260], "=Isle": [0] * 6}
SCENARIO = """
domain = { outline = "districts.geojson", coordinates = "planar", spacing = 0.5, order = 1 }
fields.people = { property = "population" }
parameters = { beta = 0.4 }
compartments = { S = { initial = "people" }, I = {}, R = {} }
seed = [{ from = "S", to = "I", people = 4, where = "region('West')" }]
infection = [{ from = "S", to = "I", rate = "beta", kernel = { shape = "gaussian", scale = 0.2 } }]
progression = [{ from = "I", to = "R", rate = 0.25 }]
data.cases = { table = "cases.csv", value = "cases", observable = { incidence = "S -> I" }, dispersion = 20 }
estimate.beta = { law = "lognormal", mean = 0.5, sd = 0.3 }
run = { population = "people" }
"""
WEEKS = [str(datetime.date(2020, 2, 10) + datetime.timedelta(weeks=week)) for week in range(6)]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    rows = [f"{week},{name},{counts[k]}" for name, counts in COUNTS.items() for k, week in enumerate(WEEKS)]
    (folder / "cases.csv").write_text("\n".join(["date,district,cases", *rows]), encoding="utf-8")
    outbreak(folder).write_text(SCENARIO, encoding="utf-8")
    return folder / "outbreak.toml"


def test_a_fit_is_written_reported_and_read_back(scenario, tmp_path, capsys):
    assert femsir("fit", scenario, "--out", tmp_path) == 0
    assert "The fit converged" in capsys.readouterr().out
    fit, results = fs.fit(fs.load(scenario)), fs.load_results(tmp_path)
    assert results.complete
    assert not (tmp_path / "search.csv").exists()

    estimates = text_table(tmp_path / "estimates.csv")
    assert list(estimates) == ["parameter", "estimate", "sd", "lower", "upper"]
    assert [float(estimates[key][0]) for key in list(estimates)[1:]] == list(fit.estimates["beta"])
    fitted = text_table(tmp_path / "fitted.csv")
    west = [row for row, location in enumerate(fitted["location"]) if location == "West"]
    assert [fitted["date"][row] for row in west] == WEEKS
    assert [fitted["observed"][row].removesuffix(".0") for row in west] == list(map(str, COUNTS["West"]))
    assert "'=Isle" in fitted["location"]

    stored = results.fit
    assert repr(stored) == repr(fit)
    assert same(stored.draws, fit.draws)
    assert same(stored.course.rates, fit.course.rates)
    assert np.array_equal(stored.fitted["cases"].predicted, fit.fitted["cases"].predicted)
    assert stored.priors["beta"].std() == pytest.approx(0.3)
    with pytest.raises(fs.InputError, match="not their model"):
        stored.forecast(1)

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    # The posterior; the fit in all, on a map and in three districts; the two kinds of R; and as many of the forecast.
    assert page.count("<img") == 1 + 5 + 2 + 5
    assert fs.write_report(tmp_path / "again.html", stored).read_text(encoding="utf-8").count("<img") == 1 + 5 + 2


def test_a_stopped_fit_leaves_its_best_values(scenario, tmp_path, monkeypatch):
    note = SearchWriter.__call__

    def stopped(writer, values, share):
        note(writer, {"beta": 0.375}, share)
        raise KeyboardInterrupt

    monkeypatch.setattr(SearchWriter, "__call__", stopped)
    assert femsir("fit", scenario, "--out", tmp_path) == 130
    assert text_table(tmp_path / "search.csv")["value"] == ["0.375"]
    with pytest.warns(fs.FemsirWarning, match="incomplete"):
        assert fs.load_results(tmp_path).fit is None


def test_a_forecast_has_the_hubs_layout_and_resumes_to_the_same_tables(scenario, tmp_path, monkeypatch):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    command = ["forecast", scenario, "--origin", WEEKS[2], "--origin", WEEKS[4], "--ahead", 2, "--resume", "--out"]
    assert femsir(*command, whole) == 0
    table = text_table(whole / "forecast.csv")
    assert list(table) == ["origin_date", "target", "horizon", "location", "output_type", "output_type_id", "value"]
    assert len(table["value"]) == 2 * 2 * 3 * 23
    assert set(table["origin_date"]) == {WEEKS[2], WEEKS[4]}
    assert table["output_type_id"][:5] == ["0.01", "0.025", "0.05", "0.1", "0.15"]

    forecast, stored = fs.forecast(fs.load(scenario), 2, WEEKS[2:5:2]), fs.load_results(whole).forecast
    assert list(map(float, table["value"])) == np.ravel([each.quantiles for each in forecast.predictions]).tolist()
    assert stored.scores == forecast.scores
    assert text_table(whole / "scores.csv")["count"] == ["5", "3"]

    predict, origins = forecasting._predictions, []

    def stopping_once(*arguments):
        origins.append(arguments[-1])
        if len(origins) == 2:
            raise KeyboardInterrupt
        return predict(*arguments)

    monkeypatch.setattr(forecasting, "_predictions", stopping_once)
    assert femsir(*command, cut) == 130
    assert set(text_table(cut / "forecast.csv")["origin_date"]) == {WEEKS[2]}
    assert femsir(*command, cut) == femsir(*command, cut) == 0
    assert origins == [21, 35, 35]
    assert all(contents(cut)[name] == contents(whole)[name] for name in ("forecast.csv", "scores.csv"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--ahead", 0], "--ahead must be at least 1"), (["--ahead", 1, "--origin", "May"], "expected a date")],
)
def test_a_bad_forecast_is_refused_and_writes_nothing(scenario, tmp_path, capsys, flags, message):
    assert femsir("forecast", scenario, *flags, "--out", tmp_path) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == {}
