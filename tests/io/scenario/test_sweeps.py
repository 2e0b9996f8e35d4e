"""Sweeps."""

import csv

import numpy as np
import pytest

import femsir as fs
from femsir.cli.commands import sweep as command
from femsir.io.scenario import sweeps
from tests.support import example
from tests.support.commands import RING, contents, femsir, same

VARY = {"infection.rate": [2, "-(-3) + x"], "run.population": np.array([100, 400])}


def test_each_case_is_what_the_scenario_gives_alone(tmp_path):
    swept = fs.sweep(example("ring_local"), VARY, [1, 2], std=True, runs=2, seed=7)
    assert [list(case.values()) for case in swept.cases[1:3]] == [[2, 400], ["-(-3) + x", 100]]
    fs.write_results(tmp_path, swept)
    stored = fs.load_results(tmp_path).sweep
    assert (stored.cases, stored.seed, stored.times.tolist()) == (swept.cases, 7, [1, 2])
    for k, case in enumerate(swept.cases):
        model = fs.load(example("ring_local"), case)
        noise = fs.fluctuate(fs.solve(model, [1, 2]))
        alone = {"series": noise.limit, "std": noise, "runs": fs.simulate(model, [1, 2], runs=2, seed=7)}
        for view, result in alone.items():
            for found in (swept, stored):
                assert same({name: values[k] for name, values in getattr(found, view).items()}, result.series)
    with (tmp_path / "sweep_runs.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:6] == ["case", "infection.rate", "run.population", "run", "time", "S"]
    assert rows[-1][:5] == ["3", "'-(-3) + x", "400", "1", "2.0"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "expected a list"),
        ({"infection.rate": 2}, "expected a list"),
        ([{"infection.rate": 1}, {"run.population": 9}], "same keys"),
        ({"infection.rate": range(1000), "run.population": range(1000)}, "at most 100,000"),
        ({"infection.rat": [1]}, "Did you mean 'rate'"),
        ({"infection.rate": [1, 2, "y"]}, "case 2"),
        ({"run.until": [1, 2]}, "output times"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_case_is_solved(monkeypatch, vary, message):
    monkeypatch.setattr(sweeps, "solve", None)
    with pytest.raises(fs.InputError, match=message):
        fs.sweep(example("ring_local"), vary)


def test_values_on_the_command_line():
    assert command._variation("a = 1, max(x, 2),[3, 4],random") == ("a", [1, "max(x, 2)", [3, 4], "random"])
    assert command._variation("a=-0.1:0.3:5") == ("a", [-0.1, 0, 0.1, 0.2, 0.3])


def test_an_interrupted_sweep_resumes_to_the_same_files(tmp_path, monkeypatch):
    arguments = ["sweep", *RING, "--vary", "infection.rate=1:2:4", "--runs", 2, "--workers", 1, "--out"]
    solved, solve = [], sweeps.solve

    def solving(*given):
        solved.append(given)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(*given)

    monkeypatch.setattr(sweeps, "solve", solving)
    assert femsir(*arguments, tmp_path / "cut") == 130
    with pytest.warns(fs.FemsirWarning, match="incomplete"):
        cut = fs.load_results(tmp_path / "cut").sweep
    assert len(cut) == 2
    assert femsir(*arguments, tmp_path / "cut", "--resume", "--std") == 2
    assert femsir(*arguments, tmp_path / "cut", "--resume") == 0
    assert len(solved) == 3 + 2
    assert femsir(*arguments, tmp_path / "whole", "--seed", cut.seed) == 0
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")


@pytest.mark.slow
def test_the_command_spreads_a_sweep_over_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_WORTH_PROCESSES", 0)
    for workers in "12":
        arguments = ["--vary", "infection.rate=1:2:5", "--std", "--workers", workers, "--out", tmp_path / workers]
        assert femsir("sweep", *RING, *arguments) == 0
    assert contents(tmp_path / "1") == contents(tmp_path / "2")
