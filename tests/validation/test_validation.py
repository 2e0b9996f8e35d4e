import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import femsir as fs
from femsir.cli import main
from femsir.limit.terms import force
from tests.support import LINE, example
from tests.support.validation import failed, noise, outbreak

PAPERS = ["brownian_torus", "still_torus", "grid_infectivity", "still_box", "mean_field", "ring_local"]
SMALL_RING = [
    "--set",
    "run.until=2",
    "--set",
    "run.population=2000",
    "--simulated",
    "2000",
    "--runs",
    "20",
    "--seed",
    "1",
]


@pytest.fixture
def without_the_r_term(monkeypatch):
    """The infection term's derivative by the last compartment is dropped from the adjoint."""
    add = force.add_matrix_product

    def without_row_2(matrix, source, out):
        is_adjoint = matrix.shape[1] == 1  # its matrices are (row, channel)
        add(matrix * (np.arange(len(matrix)) != 2)[:, None] if is_adjoint else matrix, source, out)

    monkeypatch.setattr(force, "add_matrix_product", without_row_2)


def test_a_correct_model_agrees_in_every_check():
    found = fs.validate(noise(), runs=60, simulated=4000, seed=1)
    assert (found.verdict, found.passed, found.runs) == ("agrees", True, {400: 120, 4000: 60})
    assert {c.check for c in found.comparisons} == {"mean", "spread", "correlation", "skewness", "kurtosis", "response"}
    assert "agree in all" in str(found)


@pytest.mark.parametrize("factor", [1.1, 0.9])
def test_another_infection_rate_in_the_particles_disagrees(factor):
    other = outbreak(2.5 * factor, observe={"ripple": {"I": "cos(2*pi*x)"}})
    found = fs.validate(noise(), particles=other, runs=19, simulated=20_000, seed=1)
    assert (found.verdict, found.passed) == ("disagrees", False)
    assert "mean" in failed(found)


def test_the_command_holds_the_mesh_engine_against_order_one(tmp_path, capsys):
    assert main(["validate", str(example("ring_local")), *SMALL_RING, "--out", str(tmp_path)]) == 0
    record = json.loads((tmp_path / "validation.json").read_text())
    assert (record["verdict"], record["engine"], record["seed"]) == ("agrees", "mesh", 1)
    assert all(abs(comparison["gap"]) <= comparison["allowed"] for comparison in record["comparisons"])
    assert "order-1" in capsys.readouterr().out


def test_the_command_exits_1_when_the_jacobian_lacks_its_r_term(tmp_path, capsys, without_the_r_term):
    assert main(["validate", str(example("ring_local")), *SMALL_RING, "--out", str(tmp_path), "--quiet"]) == 1
    assert json.loads((tmp_path / "validation.json").read_text())["verdict"] == "disagrees"
    assert "response" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_a_lattice_far_from_the_pde_still_agrees_with_its_own_equations():
    settings = {"domain.cells": 6, "run.population": 20_000, "run.until": 3}
    limit, lattice = (fs.solve(fs.load(example("ring_local"), settings | {"domain.order": k})) for k in (2, 1))
    runs = fs.simulate(limit.model, runs=8, seed=1)
    found = fs.validate(limit, particles=runs)
    gaps = [c.gap for c in found.comparisons if (c.check, c.observables) == ("mean", ("S",))]
    assert gaps == pytest.approx(runs.mean("S") - lattice.series["S"], abs=1e-6)
    assert np.abs(limit.series["S"] - lattice.series["S"]).max() > 1e-3
    assert failed(found) == set()


@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_a_gap_that_a_coarse_mesh_leaves_at_every_population_disagrees_and_the_mesh_is_named():
    model = outbreak(infected="0.5*(x < 0.1)", cells=4, scale=0.03, observe={"west": {"I": "x < 0.43"}})
    found = fs.validate(model, range(4), population=10_000, simulated=10_000, runs=20, seed=1)
    assert (found.verdict, found.coarse) == ("disagrees", True)
    assert "use more cells" in found.summary


@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_a_small_error_of_the_mesh_is_allowed_for_and_named():
    model = outbreak(infected="0.5*(x < 0.1)", cells=6, scale=0.03)
    found = fs.validate(model, [0, 1], population=100_000, simulated=100_000, runs=19, seed=1)
    assert (found.passed, found.coarse) == (True, True)
    assert "use more cells" in found.summary
    assert "No disagreement" not in found.summary


def test_early_extinction_is_too_few_individuals_and_no_disagreement():
    found = fs.validate(outbreak(infected=1e-3), range(0, 12, 2), population=300, simulated=1000, runs=30, seed=1)
    assert (found.verdict, found.passed, found.too_few) == ("too few individuals", True, ("S", "I", "R"))


def test_observables_that_never_vary_and_a_rare_compartment():
    model = fs.Model(
        fs.torus(LINE, 4),
        {"A": fs.Compartment(initial=1), "B": fs.Compartment(), "rare": fs.Compartment(), "empty": fs.Compartment()},
        [fs.Progression("A", "B", rate=1), fs.Progression("A", "rare", rate=1e-3)],
        observe={"all": {"A": 1, "B": 1, "rare": 1}, "none": {"A": 0}, "west": {"A": "x < 0.3"}},
    )
    found = fs.validate(model, [1], population=1000, start="fixed", runs=100, seed=1)
    assert (failed(found), found.too_few) == (set(), ("rare",))


def test_counts_of_transitions_are_compared_over_their_own_intervals():
    model = outbreak(observe={"cases": {"cumulative": "S -> I"}, "new": {"incidence": {"S -> I": "x < 0.5"}}})
    found = fs.validate(model, [1, 2], population=3000, simulated=3000, runs=20, seed=1)
    assert (found.verdict, found.times.tolist()) == ("agrees", [0, 1, 2])
    assert {"mean", "spread"} <= {c.check for c in found.comparisons if c.observables == ("new",)}


def test_runs_already_made_are_used_and_few_are_inconclusive():
    runs = fs.simulate(noise().limit.model, range(5), population=4000, runs=3, seed=5)
    with ThreadPoolExecutor(1) as pool:
        found, again = fs.validate(noise(), particles=runs), fs.validate(noise(), particles=runs, executor=pool)
    assert (found.verdict, found.runs) == ("inconclusive", {400: 6, 4000: 3})
    assert found.comparisons == again.comparisons
    last = next(c for c in found.comparisons if (c.observables, c.time) == (("I",), 4))
    assert last.gap == pytest.approx(runs.mean("I")[-1] - noise().limit.series["I"][-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be at least 1"),
        ({"false_alarm": 1}, "false_alarm"),
        ({"observables": ["J"]}, "unknown observable"),
        ({"observables": "I"}, "list of names"),
        ({"particles": 3}, "particles must be"),
        ({"particles": outbreak()}, "other compartments or observables"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.validate(noise(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_scenarios_agree(name):
    found = fs.validate(fs.load(example(name)), seed=1)
    print(f"{name}: {found}")
    assert found.verdict == "agrees"


@pytest.mark.slow
def test_twenty_seeds_and_ten_times_the_runs_agree():
    shared = fs.fluctuate(fs.solve(fs.load(example("still_torus"))))
    verdicts = [fs.validate(shared, seed=seed).verdict for seed in range(20)]
    assert verdicts.count("agrees") >= 19
    assert fs.validate(shared, runs=2000, seed=20).verdict == "agrees"


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_a_tenth_more_infection_disagrees_by_default(name):
    model = fs.load(example(name))
    faster = fs.load(example(name), {"infection[0].rate": f"1.1*({model.transitions[0].rate})"})
    assert fs.validate(model, particles=faster, seed=1).verdict == "disagrees"
