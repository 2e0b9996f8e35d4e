"""The sums over the regions have files of their own, and come back from a folder."""

import numpy as np

import femsir as fs
from tests.support.commands import femsir, outbreak, text_table

SCENARIO = """
domain = { outline = "districts.geojson", coordinates = "planar", spacing = 0.5, order = 1 }
fields.people = { property = "population" }
compartments = { S = { initial = "people" }, I = {}, R = {} }
seed = [{ from = "S", to = "I", people = 4, where = "region('West')" }]
infection = [{ from = "S", to = "I", rate = 0.4, kernel = { shape = "gaussian", scale = 0.2 } }]
progression = [{ from = "I", to = "R", rate = 0.25 }]
data.cases = { table = "cases.csv", observable = { incidence = "S -> I" }, dispersion = 20 }
run = { population = "people", until = 21 }
"""
COUNTS = "date,West,Côte Est\n2020-02-10,9,0\n2020-02-17,22,3\n2020-02-24,61,10\n2020-03-02,150,31\n"


def test_totals_are_kept_apart_from_the_districts(tmp_path):
    (tmp_path / "cases.csv").write_text(COUNTS, encoding="utf-8")
    scenario = outbreak(tmp_path)
    scenario.write_text(SCENARIO, encoding="utf-8")
    out = tmp_path / "out"
    assert femsir("fit", scenario, "--ahead", 0, "--out", out) == 0
    assert femsir("forecast", scenario, "--ahead", 1, "--out", out) == 0

    for name in ("fitted.csv", "forecast.csv"):
        districts = text_table(out / name)
        total = text_table(out / f"total_{name}")
        assert list(total) == list(districts)
        assert set(districts["location"]) == {"West", "Côte Est"}
        assert set(total["location"]) == {"all"}
    assert list(map(float, text_table(out / "total_fitted.csv")["observed"])) == [9, 25, 71]
    assert text_table(out / "scores.csv")["count"] == ["2"]
    assert text_table(out / "total_scores.csv")["count"] == ["1"]
    assert set(text_table(out / "forecast.csv")["origin_date"]) == {"2020-02-24"}

    stored = fs.load_results(out)
    (total,) = stored.forecast.total.predictions
    assert list(map(float, text_table(out / "total_forecast.csv")["value"])) == total.quantiles.ravel().tolist()
    assert stored.fit.to_pandas("total")["observed"].tolist() == [9, 25, 71]
    in_west = np.array(text_table(out / "course.csv")["case_weighted_reproduction_number in West"], float)
    np.testing.assert_allclose(stored.fit.course.case_weighted_by_region["West"], in_west)
