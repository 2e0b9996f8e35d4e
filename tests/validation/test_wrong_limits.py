"""Gaps that no population explains are disagreements, however few the individuals or the runs."""

import json

import pytest

import femsir as fs
from femsir.cli import main
from femsir.compiled import discretisation
from tests.support.validation import outbreak

DISTRICTS = {
    "City": (2_000_000, [(40, 40), (50, 40), (50, 50), (40, 50)]),
    "West": (300_000, [(0, 0), (40, 0), (40, 40), (40, 50), (40, 100), (0, 100)]),
    "East": (700_000, [(40, 0), (100, 0), (100, 100), (40, 100), (40, 50), (50, 50), (50, 40), (40, 40)]),
}
SCENARIO = """
[domain]
outline = "districts.geojson"
coordinates = "planar"
spacing = 10
[compartments.S]
initial = "population / feature_area * (1 - 0.001*City)"
[compartments.I]
initial = "population / feature_area * 0.001*City"
[compartments.R]
[[infection]]
from = "S"
to = "I"
rate = 0.4
kernel = { shape = "gaussian", scale = 20 }
[[progression]]
from = "I"
to = "R"
rate = 0.2
[observe]
"people in {region}" = { S = 1, I = 1, R = 1 }
[run]
until = 1
every = 1
population = 5000
"""


@pytest.fixture
def scenario(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "population": people},
            "geometry": {"type": "Polygon", "coordinates": [[*corners, corners[0]]]},
        }
        for name, (people, corners) in DISTRICTS.items()
    ]
    (tmp_path / "districts.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


@pytest.fixture
def blurred_borders(monkeypatch):
    """A node on a border has one value for both sides, so a city's people spill into its neighbours."""
    project = discretisation.project

    def blurred(domain, *arguments):
        return (domain.copies.averaging @ project(domain, *arguments))[domain.copies.sites]

    monkeypatch.setattr(discretisation, "project", blurred)


def disagreeing(validation):
    return {comparison.check for comparison in validation.comparisons if comparison.verdict == "disagrees"}


@pytest.mark.parametrize("engine", ["free", "mesh"])
def test_districts_that_keep_their_people_pass(scenario, engine):
    found = fs.validate(fs.load(scenario), engine=engine, simulated=5000, runs=3, seed=1)
    districts = [comparison for comparison in found.comparisons if comparison.check == "district"]
    assert found.passed
    assert len(districts) == 2
    assert all(abs(comparison.gap) < 1e-9 for comparison in districts)


@pytest.mark.usefixtures("blurred_borders")
@pytest.mark.parametrize(("engine", "checks"), [("free", {"district", "mean"}), ("mesh", {"district"})])
def test_blurred_districts_disagree_even_if_the_runs_share_the_fault(scenario, engine, checks):
    found = fs.validate(fs.load(scenario), engine=engine, simulated=5000, runs=3, seed=1)
    assert found.simulated < found.least_population
    assert (found.verdict, found.too_few) == ("disagrees", ())
    assert checks <= disagreeing(found)
    assert "each district" in found.summary


@pytest.mark.usefixtures("blurred_borders")
def test_the_run_command_says_that_blurred_districts_disagree(scenario, tmp_path, capsys):
    main(["run", str(scenario), "--runs", "2", "--seed", "1", "--quiet", "--out", str(tmp_path / "out")])
    assert "views disagree" in capsys.readouterr().err
    assert fs.load_results(tmp_path / "out").validation["verdict"] == "disagrees"


def test_another_start_disagrees_however_few_the_first_cases():
    observe = {"west": {"S": "x < 0.5"}}
    model = outbreak(infected=1e-4, observe=observe)
    leaning = outbreak(infected=1e-4, observe=observe, susceptible="1 + 0.5*sin(2*pi*x)")
    found = fs.validate(model, [1], particles=leaning, population=2000, simulated=2000, runs=4, seed=1)
    assert found.simulated < found.least_population
    assert "mean" in disagreeing(found)
