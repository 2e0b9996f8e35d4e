"""Every result in pandas and xarray, held against its own arrays and the tables that the commands write."""

import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.results.base import Result, tables_of
from femsir.results.table import Table
from tests.support import LINE, ROOT
from tests.support.commands import DISTRICTS, outbreak

MARKUP = "<img src=x onerror=alert(1)>"
PEOPLE = {name: people for name, (_, people) in DISTRICTS.items()}


class Html(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def ring(rate=2, population=None, **observe):
    model = fs.sir(fs.torus(LINE, 2), infection_rate=rate, recovery_rate=1, infected=0.1, observe=observe)
    model.run = fs.Run(population=population)
    return model


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Results with dates, groups and regions, by name, and the folder that they were written into."""
    folder = tmp_path_factory.mktemp("study")
    model = fs.load(outbreak(folder), {"run.until": 20})
    noise = fs.fluctuate(fs.solve(model))
    results = {
        "limit": noise.limit,
        "fluctuations": noise,
        "paths": noise.sample(2, seed=1),
        "runs": fs.simulate(model, runs=20, seed=1),
        "threshold": fs.threshold(noise.limit, [0, 20]),
    }
    fs.write_results(folder / "out", *results.values())
    return results, folder / "out"


@pytest.mark.parametrize("name", ["limit", "std", "reliable", "paths", "runs", "quantiles", "events", "threshold"])
def test_a_frame_is_the_table_of_the_same_name(study, name):
    _, folder = study
    frame = fs.load_results(folder).to_pandas(name)
    written = pandas.read_csv(folder / f"{name}.csv", index_col=frame.index.names)
    if "date" in written:
        written["date"] = pandas.to_datetime(written["date"])
    pandas.testing.assert_frame_equal(frame, written, check_dtype=False, rtol=1e-12, atol=0, check_index_type=False)


def test_fresh_and_stored_results_give_the_same_datasets(study):
    results, folder = study
    stored = fs.load_results(folder)
    for view, fresh in results.items():
        for name in tables_of(fresh):
            dataset = fresh.to_xarray(name, units="per 100,000")
            assert dataset.identical(getattr(stored, view).to_xarray(name, units="per 100,000")), (view, name)
            assert len(fresh.to_pandas(name)) > 0


def test_regions_and_dates_are_coordinates(study):
    runs = study[0]["runs"]
    dataset = runs.to_xarray(units="people")
    assert dataset["I in {region}"].dims == ("run", "time", "region")
    assert dataset["region"].values.tolist() == list(DISTRICTS)
    assert dataset["date"].values[1] == np.datetime64("2020-03-01")
    assert np.array_equal(dataset["I in {region}"].sel(region="Côte Est"), 1e6 * runs.series["I in Côte Est"])
    assert dataset["I in {region}"].sum("region").values == pytest.approx(dataset["I"].values)
    frame = runs.to_pandas(units="people", by_region=True)
    assert frame.loc[(3, 20, "West"), "I in {region}"] == 1e6 * runs.series["I in West"][3, 2]
    assert runs.to_pandas("arrivals").xs("=Isle", level="region").isna().all(axis=None)


def test_a_region_is_counted_against_its_own_people(study):
    limit = study[0]["limit"]
    people = limit.to_pandas(units="people", by_region=True)
    assert people.loc[0, ["S", "I"]].sum(axis=1).to_dict() == pytest.approx(PEOPLE)
    assert people["I"].values == pytest.approx(people["I in {region}"].values)
    rates = limit.to_pandas(units="per 100,000", by_region=True).loc[0]
    assert rates["S"].values == pytest.approx([1e5 - 1 / 3, 1e5, 1e5])
    wide = limit.to_pandas(units="per 100,000").loc[0]
    assert (wide["I"], wide["I in West"]) == pytest.approx((2 / 10, 2 / 6))


def test_fields_integrate_to_the_series(study):
    limit = study[0]["limit"]
    fields = limit.to_xarray("fields", units="people")
    assert (fields["I"] * fields["weight"]).sum("node").values == pytest.approx(1e6 * limit.series["I"])


def test_the_first_release_s_folder_has_tables_and_a_summary():
    stored = fs.load_results(ROOT / "tests" / "stored" / "format_1" / "results")
    population = stored.fluctuations.population
    assert np.array_equal(stored.to_xarray("std", units="people")["I"], population * stored.fluctuations.series["I"])
    assert all("svg" in Html(each._repr_html_()).tags for each in (stored, stored.paths, *stored))
    with pytest.raises(fs.InputError, match="did not judge its bands"):
        stored.to_pandas("reliable")


def test_a_sweep_counts_each_case_in_its_own_people(tmp_path):
    def model(size, note):
        return ring(population=size)

    sweep = fs.sweep(model, {"size": [110, 1100], "note": [MARKUP, [1, 2]]}, [0, 1], std=True)
    fs.write_results(tmp_path, sweep)
    for result in (sweep, fs.load_results(tmp_path)):
        first = result.to_pandas(units="people").xs(0, level="time")
        assert first["I"].values == pytest.approx([10, 10, 100, 100])
        assert first["note"].tolist() == 2 * [MARKUP, "[1, 2]"]
        assert result.to_xarray("sweep_std")["I"].dims == ("case", "time")


def test_a_sweep_over_regions_keeps_its_key_beside_the_axis_of_regions(study):
    model = study[0]["limit"].model
    sweep = fs.sweep(lambda region: model, {"region": ["West", "=Isle"]}, [0])
    dataset = sweep.to_xarray(units="people")
    assert dataset["region_"].values.tolist() == ["West", "=Isle"]
    assert dataset["I in {region}"].sel(region="West").values.ravel() == pytest.approx([2, 2])
    with pytest.raises(fs.InputError, match="how many people each region has"):
        sweep.to_pandas(units="per 100,000")


def test_a_fit_and_its_forecast_are_in_reported_counts(tmp_path):
    fit = fs.fit(fs.load(ROOT / "examples" / "eyam.toml", {"estimate": {}, "parameters": {"beta": 0.02, "alpha": 3.2}}))
    forecast = fit.forecast(2, [1, 2])
    fs.write_results(tmp_path, fit, forecast)
    stored = fs.load_results(tmp_path)
    for name, column in [("fitted", "predicted"), ("forecast", "value"), ("scores", "wis")]:
        written = pandas.read_csv(tmp_path / f"{name}.csv")[column]
        assert np.sort(stored.to_pandas(name)[column]) == pytest.approx(np.sort(written))
    prediction = forecast.predictions[-1]
    own = forecast.to_xarray(units="shares").sel(target=prediction.target, origin=2)
    assert 261 * own["value"].values == pytest.approx(prediction.quantiles)
    assert np.array_equal(own["time"], prediction.times)
    assert "median" in Html(forecast._repr_html_()).text
    assert fit.method in Html(fit._repr_html_()).text


def test_the_other_results_have_tables_too():
    model = fs.load(ROOT / "examples" / "eyam.toml")
    sensitivity = fs.sensitivity(model, time=1)
    assert sensitivity.to_pandas(units="people").loc["beta", "R"] == 261 * sensitivity.derivatives["R"]["beta"]
    assert sensitivity.to_xarray("elasticities")["I"].values.tolist() == list(sensitivity.elasticity("I").values())
    peak = fs.fluctuate(fs.solve(ring(), range(5)), 1000).peak("I")
    assert peak.to_pandas(units="people").values.tolist() == [
        [peak.time, 1000 * peak.height, peak.time_std, 1000 * peak.height_std]
    ]
    validation = fs.validate(ring(), [1], population=100, runs=4, seed=1, engine="mesh")
    assert validation.to_pandas()["gap"].tolist() == [each.gap for each in validation.comparisons]
    heat = fs.Model(fs.torus(LINE, 4, order=1), {"U": fs.Compartment(initial="2 + sin(2*pi*x)", diffusion=0.02)})
    study = fs.convergence(heat, time=1, cells=[4, 8, 16])
    assert np.array_equal(study.to_xarray()["error"].sel(spacing=study.sizes), study.errors)
    assert all("table" in Html(each._repr_html_()).tags for each in (sensitivity, peak, validation, study))


def test_a_summary_computes_no_error_bars():
    noise = fs.fluctuate(fs.solve(ring(), [0, 1]), 1000)
    assert "first used" in noise._repr_html_()
    assert "series" not in vars(noise)


@given(st.text(min_size=1).map(lambda text: f"{MARKUP}{text}."))
def test_a_summary_keeps_text_as_text(text):
    class Named(Result):
        def _tables(self):
            return {text: lambda: Table([{text: [text]}], {f"{text}!": np.array([text])})}

        def __repr__(self):
            return f"<a {text}>"

    page = Html(Named()._repr_html_())
    assert page.tags <= {"div", "strong", "p", "small", "table", "thead", "tbody", "tr", "th", "td"}
    assert page.text.count(text) == 6


def test_an_observable_called_date_keeps_its_name_and_frames_are_copies():
    model = ring(date={"I": 1})
    model.run = fs.Run(begin="2020-02-28")
    limit = fs.solve(model, [0, 1.25])
    frame = limit.to_pandas()
    dataset = limit.to_xarray()
    assert str(frame["date_"].iloc[1]) == "2020-02-29 06:00:00"
    assert np.array_equal(dataset["date"], limit.series["I"])
    dataset["I"][:] = frame.loc[:, "I"] = -1
    assert (limit.series["I"] > 0).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"units": "people"}, "population is not known"),
        ({"units": "per 100000"}, "Did you mean 'per 100,000'"),
        ({"table": "people"}, 'units="people"'),
        ({"table": "field"}, "Did you mean 'fields'"),
        ({"by_region": True}, "nothing by region"),
    ],
)
def test_what_cannot_be_given_is_refused(arguments, words):
    with pytest.raises(fs.InputError, match=words):
        fs.solve(ring(), [0]).to_pandas(**arguments)


def test_pandas_and_xarray_are_imported_only_on_use():
    code = "import sys, femsir as fs; fs.Results; sys.exit(bool({'pandas', 'xarray'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
