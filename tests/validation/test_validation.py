import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from femsir.cli import main
from femsir.limit.terms import infection
from femsir.validation.gaps import Batch
from femsir.validation.judgement import Judge
from femsir.validation.prediction import Prediction
from tests.support import LINE, example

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


def outbreak(rate=2.5, infected="0.1*(1 + cos(2*pi*x))", cells=8, scale=0.15, **options):
    kernel, domain = fs.kernels.Gaussian(scale), fs.torus(LINE, cells)
    return fs.sir(domain, infection_rate=rate, recovery_rate=1, infected=infected, kernel=kernel, **options)


@cache
def noise():
    return fs.fluctuate(fs.solve(outbreak(observe={"ripple": {"I": "cos(2*pi*x)"}}), range(5)), 4000)


def failed(validation):
    return {comparison.check for comparison in validation.comparisons if comparison.verdict != "agrees"}


@pytest.fixture
def without_the_r_term(monkeypatch):
    """The infection term's derivative by the last compartment is dropped from the adjoint."""
    add = infection._add_to_compartments
    monkeypatch.setattr(infection, "_add_to_compartments", lambda f, *rest: add(f * (np.arange(len(f)) != 2), *rest))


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
def test_a_coarse_mesh_is_allowed_for_and_named():
    model = outbreak(infected="0.5*(x < 0.1)", cells=4, scale=0.03, observe={"west": {"I": "x < 0.43"}})
    found = fs.validate(model, range(4), population=10_000, simulated=10_000, runs=20, seed=1)
    assert found.passed
    assert found.coarse
    assert "use more cells" in found.summary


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


@cache
def prediction():
    return Prediction(noise(), noise().limit.model.observables, np.arange(5), True)


def imitation(rng, runs, distort=lambda draws: draws, lag=0.0, shift=0.0):
    """The comparisons that fail for Gaussian draws from the prediction, which lag by `lag` deviations at N = 10⁵."""
    known, batches = prediction(), []
    values, vectors = np.linalg.eigh(known.covariances)
    for population, count in [(10_000, 2 * runs), (100_000, runs)]:
        draws = np.einsum("tkl,rtl->rtk", vectors * np.sqrt(values.clip(0))[:, None], rng.normal(size=(count, 5, 4)))
        offset = known.deviations * (lag * 1e5 / population + shift) / np.sqrt(1e5)
        batches.append(Batch(known, known.means + offset + distort(draws) / np.sqrt(population), population))
    return failed(SimpleNamespace(comparisons=list(Judge(known, *batches, 1000, 0.01).comparisons())))


@pytest.mark.parametrize("runs", [1, 5, 20, 200])
def test_false_alarms_are_rarer_than_stated(runs):
    rng = np.random.default_rng(runs)
    assert sum(bool(imitation(rng, runs)) for _ in range(100)) <= 1


@given(st.floats(-3, 3), st.integers(1, 3000))
def test_a_lag_that_falls_like_one_over_n_passes_with_any_number_of_runs(lag, runs):
    assert imitation(np.random.default_rng(0), runs, lag=lag) == set()


@pytest.mark.parametrize(
    ("check", "error"),
    [
        ("mean", {"shift": 1.0}),
        ("spread", {"distort": lambda draws: 1.25 * draws}),
        ("correlation", {"distort": lambda draws: np.random.default_rng(0).permuted(draws, axis=0)}),
        ("skewness", {"distort": lambda draws: draws + 0.15 * (draws**2 / draws.std() - draws.var(0) / draws.std())}),
        ("kurtosis", {"distort": lambda draws: np.sign(draws) * draws.std(axis=0)}),
    ],
)
def test_each_check_catches_an_error_that_does_not_shrink(check, error):
    assert check in imitation(np.random.default_rng(0), 1500, **error)


def test_the_gaps_of_gaussian_runs_are_standard_normal():
    known = SimpleNamespace(means=0, deviations=np.ones((4000, 2)), names="ab", correlated=True)
    known.covariances = np.tile([[1, 0.8], [0.8, 1]], (4000, 1, 1))
    draws = np.random.default_rng(0).multivariate_normal([0, 0], known.covariances[0], (24, 4000))
    for check, gap in Batch(known, draws, 1).gaps.items():
        scores = (gap.value / gap.error).ravel()
        assert abs(scores.mean()) < 0.1, check
        assert 0.9 < scores.std() < 1.05, check
        assert np.mean(np.abs(scores) > 3) < 3 * 2 * stats.norm.sf(3), check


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
