"""The commands on an outbreak at real size: districts, groups, births, dates, a few first cases and leaps."""

import datetime
import io
from contextlib import redirect_stdout

import numpy as np
import pytest

import femsir as fs
from tests.support import example
from tests.support.commands import contents, femsir, frames, outbreak, same, table, text_table

RUNS = 24


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return outbreak(tmp_path_factory.mktemp("outbreak"))


@pytest.fixture(scope="module")
def summary(scenario):
    with redirect_stdout(io.StringIO()) as printed:
        assert femsir("run", scenario, "--runs", RUNS, "--seed", 1, "--out", scenario.parent / "out") == 0
    return " ".join(printed.getvalue().split())


@pytest.fixture(scope="module")
def out(scenario, summary):
    return scenario.parent / "out"


def test_the_summary_gives_the_people_and_the_verdicts(summary):
    for words in ("1,000,000", "West", "=Isle", "cannot be trusted", f"of {RUNS} runs", "Validation: "):
        assert words in summary


@pytest.mark.parametrize("name", ["limit", "std", "reliable", "runs", "quantiles", "threshold", "arrivals"])
def test_each_time_has_its_date(out, name):
    columns = text_table(out / f"{name}.csv")
    assert list(columns).index("date") == list(columns).index("time") + 1
    for time, date in zip(columns["time"], columns["date"], strict=True):
        expected = str(datetime.date(2020, 2, 20) + datetime.timedelta(int(float(time)))) if time else ""
        assert date == expected


def test_the_tables_hold_what_python_computes_and_come_back(scenario, out):
    model = fs.load(scenario)
    runs, noise = fs.simulate(model, runs=RUNS, seed=1), fs.fluctuate(fs.solve(model))
    stored = fs.load_results(out)
    assert stored.complete
    assert same(stored.runs.series, runs.series)
    assert np.array_equal(list(stored.runs.arrivals.values()), list(runs.arrivals.values()), equal_nan=True)
    assert all(np.array_equal(stored.fluctuations.reliable(name), noise.reliable(name)) for name in noise.series)
    assert text_table(out / "reliable.csv")["I"] == [str(int(flag)) for flag in noise.reliable("I")]

    quantiles = text_table(out / "quantiles.csv")
    assert list(quantiles)[:4] == ["time", "date", "quantile", "S"]
    for time, level, value in zip(*(map(float, quantiles[key]) for key in ("time", "quantile", "I")), strict=True):
        assert value == pytest.approx(np.quantile(runs.series["I"][:, round(time / 10)], level))

    arrivals = text_table(out / "arrivals.csv")
    assert arrivals["region"][:3] == ["West", "Côte Est", "'=Isle"]
    assert set(arrivals["time"][2::3]) == {""}


def test_groups_are_in_the_fields_and_among_the_individuals(out):
    stored = fs.load_results(out)
    _, grid = list(frames(out / "fields.pvd"))[5]
    assert grid["I"] == pytest.approx(grid["I.child"] + grid["I.adult"])
    assert stored.limit.fields["I"] @ stored.domain.weights == pytest.approx(stored.limit.series["I"])
    assert stored.limit.fields["S.child"][0] @ stored.domain.weights == pytest.approx(0.25, abs=1e-5)
    labels = np.array(stored.record["compartments"])[stored.runs.individuals(0)[1]]
    assert np.mean(labels == "S.child") == pytest.approx(0.25, abs=0.02)
    assert fs.plot(*stored, compartment="I.child").axes


def test_threshold_is_written_for_every_time_and_comes_back(scenario, tmp_path):
    assert femsir("threshold", scenario, "--quiet", "--out", tmp_path) == 0
    computed, stored = fs.threshold(fs.load(scenario)), fs.load_results(tmp_path).threshold
    assert isinstance(stored, fs.Threshold)
    assert same(stored.series, computed.series)
    assert same(stored.fields, computed.fields)
    assert stored.series["reproduction_number"][0] == pytest.approx(0.5 / 0.251, rel=0.01)
    assert [grid.point_data.keys() for _, grid in frames(tmp_path / "threshold.pvd")] == 9 * [list(computed.fields)]


def test_leaps_resume_to_the_same_files(scenario, tmp_path):
    command = ["simulate", scenario, "--quiet", "--seed", 3, "--resume", "--out"]
    for runs in (3, 21):
        assert femsir(*command, tmp_path / "resumed", "--runs", runs) == 0
        assert (tmp_path / "resumed" / "quantiles.csv").exists() == (runs >= 20)
    assert femsir(*command, tmp_path / "whole", "--runs", 21) == 0
    assert contents(tmp_path / "resumed") == contents(tmp_path / "whole")


def test_a_sweep_of_leaps_has_dates_and_the_runs_of_each_case(scenario, tmp_path):
    vary = ["--vary", "groups.child=1,2", "--runs", 2, "--seed", 3, "--workers", 1]
    assert femsir("sweep", scenario, *vary, "--quiet", "--out", tmp_path) == 0
    assert list(text_table(tmp_path / "sweep_runs.csv"))[:5] == ["case", "groups.child", "run", "time", "date"]
    alone = fs.simulate(fs.load(scenario, {"groups.child": 2}), runs=2, seed=3)
    assert np.array_equal(fs.load_results(tmp_path).sweep.runs["I"][1], alone.series["I"])


def test_a_seeded_limit_goes_stale_with_the_population(scenario, tmp_path):
    assert femsir("solve", scenario, "--quiet", "--out", tmp_path) == 0
    assert femsir("simulate", scenario, "--set", "run.population=5000", "--quiet", "--out", tmp_path) == 0
    assert fs.load_results(tmp_path).limit is None


@pytest.mark.parametrize(
    ("engine", "population", "is_suggested"), [("mesh", 1e8, True), ("mesh", 1e4, False), ("leap", 1e8, False)]
)
def test_long_exact_runs_suggest_leaps(scenario, tmp_path, monkeypatch, capsys, engine, population, is_suggested):
    monkeypatch.setattr("femsir.particles.ensemble.Ensemble.fill", lambda *arguments: None)
    settings = ["--set", f"run.engine={engine}", "--set", f"run.population={population}"]
    assert femsir("simulate", scenario, *settings, "--quiet", "--out", tmp_path) == 0
    assert ("run.engine=leap" in capsys.readouterr().err) == is_suggested


def test_the_demo_crosses_the_country_from_five_cases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert femsir("demo", "--runs", 4, "--set", "domain.spacing=30", "--set", "run.every=35", "--quiet") == 0
    results = fs.load_results(tmp_path / "out" / "demo")
    assert results.runs.population == 29_237_888
    assert (results.runs.series["I"][:, 0] * results.runs.population).round().tolist() == [5] * 4
    arrivals = [np.nanmedian(results.runs.arrivals[town]) for town in ("Abidjan", "Bouaké", "Korhogo")]
    assert arrivals == sorted(arrivals)
    assert results.validation["passed"]


@pytest.mark.slow
def test_the_released_demo_crosses_the_country_in_all_three_views(tmp_path):
    coarse = ["--set", "domain.spacing=25", "--set", "run.every=20"]
    assert femsir("run", example("abidjan"), "--runs", 1, "--seed", 1, *coarse, "--out", tmp_path) == 0
    limit, std, runs = (table(tmp_path / f"{name}.csv") for name in ("limit", "std", "runs"))
    peaks = [limit[f"I near {town}"].argmax() for town in ("Abidjan", "Bouaké", "Korhogo")]
    assert peaks[0] < peaks[1] < peaks[2]
    assert (np.abs(runs["R"] - limit["R"]) <= 4 * std["R"] + 1e-12).all()
