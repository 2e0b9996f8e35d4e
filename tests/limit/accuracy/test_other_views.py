"""A limit on a chosen mesh, beside the views that keep the given one."""

import json
import pickle

import numpy as np
import pytest

import femsir as fs
from tests.support import example, reference, series_error
from tests.support.commands import femsir, same

SCENARIO = """
domain = { shape = "torus", bounds = [[0, 1]] }
parameters = { contacts = 3 }
compartments = { S = { initial = 1, diffusion = 0.01 }, I = { initial = "0.1*sin(pi*x)**4" }, R = {} }
infection = [{ from = "S", to = "I", rate = "contacts", kernel = { shape = "gaussian", scale = 0.1 } }]
progression = [{ from = "I", to = "R", rate = 1 }]
run = { until = 2, every = 1, accuracy = 1e-3, population = 500, engine = "mesh" }
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "ring.toml").write_text(SCENARIO)
    return tmp_path / "ring.toml"


def test_commands_share_a_folder_and_it_opens_with_the_chosen_mesh(scenario, tmp_path):
    for command in ("simulate", "fluctuate", "threshold", "sensitivity", "simulate"):
        assert femsir(command, scenario, "--out", tmp_path / "out", "--quiet") == 0
    limit = fs.solve(fs.load(scenario))
    stored = fs.load_results(tmp_path / "out")

    assert json.loads((tmp_path / "out" / "run.json").read_text())["views"]["limit"]["error"] == limit.error
    assert stored.limit.error == limit.error <= 1e-3
    assert stored.limit.evaluate([0.123])["I"] == pytest.approx(limit.evaluate([0.123])["I"], rel=1e-6)
    assert stored.threshold.fields["offspring"].shape == limit.fields["I"].shape
    assert all(
        len(values) == len(stored.sensitivity.model.domain.nodes) for values in stored.sensitivity.fields.values()
    )
    assert stored.runs.model.domain.cells.tolist() == [32]
    assert stored.fluctuations is not None


def test_another_mesh_replaces_what_was_made_from_the_first(scenario, tmp_path):
    model = fs.load(scenario)
    fs.write_results(tmp_path / "out", fs.fluctuate(fs.solve(model)))
    fs.write_results(tmp_path / "out", fs.solve(model, tolerance=1e-5))
    stored = fs.load_results(tmp_path / "out")
    assert stored.fluctuations is None
    assert stored.limit.fields["I"].shape == (3, len(model.domain.nodes))
    assert not (tmp_path / "out" / "limit_domain.npz").exists()


def test_the_mesh_engine_is_validated_on_the_given_mesh(scenario):
    limit = fs.solve(fs.load(scenario))
    assert fs.validate(limit, runs=20, seed=0, simulated=20_000).passed


def test_the_chosen_model_travels_and_chooses_the_same_again(scenario):
    limit = fs.solve(fs.load(scenario))
    assert same(fs.solve(pickle.loads(pickle.dumps(limit.model))).series, limit.series)


def test_error_bars_on_a_chosen_mesh_are_the_references():
    noise = fs.fluctuate(fs.solve(fs.load(example("ring_local")), accuracy=1e-3))
    for name, exact in reference("ring_local")["std_times_sqrt_population"].items():
        assert series_error(noise.std(name) * np.sqrt(noise.population), exact) < 0.01
