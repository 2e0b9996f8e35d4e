import json
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import pyvista

import femsir as fs
from tests.support import CUBE, LINE, ROOT, SQUARE, example, unstructured
from tests.support.commands import OVERRIDES, SMALL, femsir, frames, table, text_table


def test_run_writes_what_python_computes(tmp_path, capsys):
    assert femsir("run", example("brownian_torus"), *SMALL, "--runs", 3, "--seed", 5, "--out", tmp_path) == 0
    assert "Shares of the population at t = 2" in capsys.readouterr().out
    model = fs.load(example("brownian_torus"), OVERRIDES)
    noise, runs = fs.fluctuate(fs.solve(model)), fs.simulate(model, runs=3, seed=5)

    for name, result in (("limit", noise.limit), ("std", noise), ("runs", runs)):
        written = table(tmp_path / f"{name}.csv")
        assert list(written) == ["run"] * (name == "runs") + ["time", "S", "I", "R", "ripple", "mixed"]
        assert all(np.array_equal(written[key], values.ravel()) for key, values in result.series.items())
    assert written["run"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]

    for k, (time, grid) in enumerate(frames(tmp_path / "fields.pvd")):
        assert time == k
        assert grid.point_data.keys() == ["S", "I", "R", "infectivity", "force_of_infection"]
        assert grid["I"] == pytest.approx(noise.limit.evaluate(grid.points[:, :2], time)["I"])
    for k, (_, cloud) in enumerate(frames(tmp_path / "individuals.pvd")):
        assert np.mean(cloud["compartment"] == 1) == runs.series["I"][0, k]
        assert np.array_equal(cloud.points, runs.to_pyvista(k).points)

    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format"], record["views"]["particles"]["seed"]) == (1, 5)
    assert record["scenario"]["domain"]["cells"] == 16
    assert record["versions"]["numpy"] == np.__version__
    assert matplotlib.image.imread(tmp_path / "figure.png").std() > 0.05
    assert fs.load_results(tmp_path).validation["verdict"] == "too few individuals"
    assert "--set run.until=2 --runs 3 --seed 5" in (tmp_path / "report.html").read_text(encoding="utf-8")

    options = ["--runs", 2, "--simulated", 500, "--seed", 6, "--out", tmp_path]
    assert femsir("validate", example("brownian_torus"), *SMALL, *options) == 0
    assert "seed=6" in (tmp_path / "report.html").read_text(encoding="utf-8")  # renewed, and not just removed


@pytest.mark.parametrize(("cells", "order"), [(12, 1), (13, 1), (12, 2), (13, 2)])
def test_an_outbreak_on_the_corner_of_a_torus_shows_no_seam(tmp_path, cells, order):
    model = fs.sir(
        fs.torus(SQUARE, cells, order=order),
        infection_rate=3,
        recovery_rate=1,
        infected="distance(0, 0) < 0.2",
        diffusion=0.03,
    )
    fs.write_results(tmp_path, fs.solve(model, [0.5]))
    ((_, grid),) = frames(tmp_path / "fields.pvd")
    assert np.allclose(grid.compute_cell_sizes()["Area"], 1 / (cells * order) ** 2)
    assert grid.n_cells == (cells * order) ** 2
    picture = grid["I"][np.lexsort(grid.points.T)].reshape(cells * order + 1, -1)
    assert np.array_equal(picture[0], picture[-1])
    assert np.array_equal(picture[:, 0], picture[:, -1])
    assert np.allclose(picture, picture[::-1, ::-1], atol=1e-8)


def test_commands_share_a_folder_and_leave_no_stale_frame(tmp_path):
    scenario, common = example("still_torus"), [*SMALL, "--quiet", "--out", tmp_path]
    (tmp_path / "fields").mkdir()
    (tmp_path / "fields" / "notes.txt").write_text("mine")
    assert femsir("solve", scenario, *common, "--set", "run.until=4") == 0
    assert femsir("simulate", scenario, *common, "--seed", 3, "--workers", 1) == 0
    assert femsir("fluctuate", scenario, *common) == 0
    assert len(list((tmp_path / "fields").iterdir())) == 3 + 1
    assert set(json.loads((tmp_path / "run.json").read_text())["views"]) == {
        "limit",
        "fluctuations",
        "particles",
    }


def test_names_with_accents_and_spaces_survive(tmp_path):
    model = fs.Model(fs.box(LINE, 3), {"Guéris d'hier": fs.Compartment(initial=1)})
    fs.write_results(tmp_path, fs.solve(model, [1]))
    assert "Guéris d'hier" in table(tmp_path / "limit.csv")
    assert "Guéris d'hier" in next(frames(tmp_path / "fields.pvd"))[1].point_data


@pytest.mark.parametrize("make", [lambda: fs.torus(LINE, 8), lambda: unstructured(0.2), lambda: fs.box(CUBE, 3)])
def test_any_of_the_views_can_be_drawn_in_any_dimension(tmp_path, make):
    model = fs.sir(make(), infection_rate=3, recovery_rate=1, infected="0.1 + x")
    noise, runs = fs.fluctuate(fs.solve(model, [0, 1]), 50), fs.simulate(model, [0, 1], population=50, seed=1)
    for views, lines in [([noise.limit], 1), ([runs], 1), ([runs, noise], 2)]:
        figure = fs.plot(*views)
        figure.savefig(tmp_path / "figure.png", dpi=30)
        assert [len(axes.lines) for axes in figure.subfigs[1].axes] == [lines] * 3


def test_inspect(capsys):
    assert femsir("inspect", example("wave"), "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert [facts[key] for key in ("dimension", "nodes", "cells", "measure", "periodic")] == [
        2,
        128**2,
        64**2,
        1,
        [True, True],
    ]
    assert femsir("inspect", ROOT / "meshes" / "cote_divoire.geojson") == 0
    printed = capsys.readouterr().out
    assert "measure: 32067" in printed
    assert "negative_edge_weights: 0" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.toml"], "missing.toml"),
        (["solve", example("wave"), "--set", "run.untill=3"], "Did you mean 'until'"),
        (["solve", example("wave"), "--set", "infection.rate=exec('1')"], "unknown function 'exec'"),
        (["solve", example("wave"), "--workers", 0], "workers must be at least 1"),
        (["solve", example("wave"), "--out", ROOT / "README.md"], "cannot write"),
        (["simulate", example("wave"), "--runs", 0], "--runs must be at least 1"),
        (["fluctuate", example("wave"), "--set", "run={until=1}"], "population is not given"),
        (["inspect", ROOT / "README.md"], "not among the mesh formats"),
    ],
)
def test_bad_input_exits_with_two_and_one_line(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert femsir(*arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("femsir: error: ")
    assert message in line


def test_a_view_that_fails_keeps_the_others(tmp_path):
    assert femsir("run", example("ring_local"), "--set", "run.engine=free", "--out", tmp_path) == 2
    assert (tmp_path / "std.csv").exists()


def test_warnings_are_single_lines(tmp_path, capsys):
    assert femsir("solve", example("wave"), "--set", "domain.cells=8", "--out", tmp_path, "--quiet") == 0
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("femsir: warning: the front")


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "femsir", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "simulate" in result.stdout
    assert "numpy" not in result.stderr


def test_every_public_name_exists():
    assert all(getattr(fs, name).__doc__ for name in fs.__all__)


def test_sampled_paths_are_written_and_read_back(tmp_path, capsys):
    command = ("fluctuate", example("brownian_torus"), *SMALL, "--out", tmp_path, "--seed", 4, "--scale", 0.1)
    assert femsir(*command) == 2
    assert "--paths" in capsys.readouterr().err
    assert femsir(*command, "--paths", 3) == 0
    paths = fs.fluctuate(fs.solve(fs.load(example("brownian_torus"), OVERRIDES))).sample(3, seed=4, scale=0.1)
    written, stored = table(tmp_path / "paths.csv"), fs.load_results(tmp_path).paths
    assert list(written)[:2] == ["run", "time"]
    assert (written["I"] == paths.series["I"].ravel()).all()
    assert (stored.seed, stored.scale) == (4, 0.1)
    assert (stored.fields["S"] == paths.fields["S"]).all()
    assert (stored.std_fields["I"] == paths.std_fields["I"]).all()
    assert {"S", "std(I)"} <= set(next(frames(tmp_path / "paths.pvd"))[1].point_data)


def test_sensitivity_writes_the_exact_derivatives_of_a_decay(tmp_path, capsys):
    (tmp_path / "decay.toml").write_text(
        'domain = { shape = "box", bounds = [[0, 2]], cells = 4 }\nparameters.recovery = 0.5\nrun.until = 9\n'
        'compartments = { I = { initial = 1 }, R = {} }\nprogression = [{ from = "I", to = "R", rate = "recovery" }]\n'
    )
    assert femsir("sensitivity", tmp_path / "decay.toml", "--time", 4, "--out", tmp_path / "out") == 0
    assert "at t = 4, for 1% more" in capsys.readouterr().out
    exact = 4 * np.exp(-2)
    written = text_table(tmp_path / "out" / "sensitivity.csv")
    assert (written["observable"], written["parameter"]) == (["I", "R"], ["recovery"] * 2)
    assert list(map(float, written["derivative"])) == pytest.approx([-exact, exact], rel=1e-3)
    name = "d(R)/d(progression[0].rate)"
    assert pyvista.read(tmp_path / "out" / "sensitivity.vtu")[name] == pytest.approx(exact / 2, rel=1e-3)
    stored = fs.load_results(tmp_path / "out").sensitivity
    assert stored.elasticity("I")["recovery"] == pytest.approx(-2, rel=1e-3)
    assert stored.fields[name] @ stored.model.domain.weights == pytest.approx(exact, rel=1e-3)
