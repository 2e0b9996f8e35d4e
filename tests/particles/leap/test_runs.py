"""What `simulate` promises of leaping runs, and what can be done with a batch of them."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir import Compartment, Infection, Progression, kernels, laws
from femsir.particles.leap import engine, products
from tests.support.leaping import SEED, started, strip


def outbreak(population=5000, rate="1.5*exp(weather)/(1 + total('I'))"):
    """With every way in which the runs of a batch differ: in their steps, their cohorts and their random fields."""
    compartments = {
        "S": Compartment(initial=1, diffusion=0.05),
        "I": Compartment(diffusion=0.05, infectivity="vigour", traits={"vigour": laws.Empirical([0.5, 1.5])}),
        "R": Compartment(),
    }
    transitions = [
        fs.Seed("S", "I", people=2, where="x < 1"),
        Infection("S", "I", rate=rate, kernel=kernels.Gaussian(0.5)),
        Progression("I", "R", duration=laws.Gamma(1.5, sd=0.5)),
    ]
    settings = {
        "random": {"weather": fs.Random(sd=1, in_time=3, in_space=2)},
        "observe": {"all": {"cumulative": "S -> I"}},
    }
    run = fs.Run(until=4, every=2, population=population, engine="leap", tolerance=1e-3)
    return fs.Model(strip(), compartments, transitions, run=run, **settings)


@pytest.mark.parametrize("most_dense_nodes", [0, 100], ids=["transforms", "matrix"])
def test_a_run_depends_only_on_the_seed_and_its_number(most_dense_nodes, monkeypatch):
    monkeypatch.setattr(products, "_MOST_DENSE_NODES", most_dense_nodes)
    model = outbreak()
    together = fs.simulate(model, runs=9, seed=SEED, workers=1)
    with ThreadPoolExecutor(1) as pool:
        singly = fs.simulate(model, runs=6, seed=SEED, executor=pool)
    assert np.array_equal(singly.shares, together.shares[:6])
    assert np.array_equal(singly.events, together.events[:6])
    assert np.array_equal(singly.arrival_times, together.arrival_times[:6], equal_nan=True)
    assert len(np.unique(together.events)) > 6


@given(st.integers(20, 10**15), st.floats(0, 8))
def test_people_are_neither_lost_nor_invented(population, rate):
    stepper, state = started(outbreak(population, rate), population, until=2, runs=3, start="fixed-counts")
    stepper.advance(state, 2)
    assert state.counts.min() >= 0
    assert (state.counts.sum(axis=(0, 2)) == population).all()
    assert (state.counts[1:].sum(axis=(0, 2)) == 2 + state.counters.sum(axis=(0, 2))).all()
    assert np.array_equal(state.cohorts[1].flat.sum(axis=0), state.counts[1])


def test_copies_of_runs_go_on_as_the_originals_do():
    stepper, state = started(outbreak(), 5000, until=4, runs=4, start="fixed-counts")
    stepper.advance(state, 2)
    copies = state.select(np.array([3, 1]))
    stepper.advance(state, 4)
    assert copies.time == 2
    stepper.advance(copies, 4)
    assert np.array_equal(stepper.observe(copies), stepper.observe(state)[[3, 1]])


def test_runs_can_be_mixed_node_by_node():
    model = outbreak()
    stepper, state = started(model, 5000, until=4, runs=4, start="fixed-counts")
    stepper.advance(state, 2)
    is_west = model.domain.sample_points[:, 0] < 1
    mixed = state.resampled(np.where(is_west, 2, np.arange(4)[:, None]))
    for old, new in [(state.counts, mixed.counts), (state.random_fields, mixed.random_fields)]:
        assert (new[:, :, is_west] == old[:, 2:3, is_west]).all()
        assert (new[:, :, ~is_west] == old[:, :, ~is_west]).all()
    stepper.advance(mixed, 4)
    assert np.array_equal(mixed.cohorts[1].flat.sum(axis=0), mixed.counts[1])


def test_quantiles_and_individuals():
    runs = fs.simulate(outbreak(10**6), runs=5, seed=SEED, workers=1)
    ranked = np.sort(runs.series["I"], axis=0)
    assert np.array_equal(runs.quantiles("I", [0, 0.5, 1]), ranked[[0, 2, 4]])
    assert np.array_equal(runs.quantiles("I", 0.5), ranked[2])
    with pytest.raises(fs.InputError, match="levels must be at most 1"):
        runs.quantiles("I", [5, 95])
    points, rows = runs.individuals()
    assert len(points) == 20_000
    assert np.mean(rows == 0) == pytest.approx(runs.series["S"][0, -1], abs=1e-4)


def test_a_population_that_dies_out_is_a_result():
    compartments = {"S": Compartment(initial=1, diffusion=0.01), "I": Compartment(initial=1)}
    transitions = [Infection("S", "I", rate="density('S')/density()", kernel=kernels.Gaussian(0.5)), fs.Death(rate=5)]
    runs = fs.simulate(fs.Model(strip(), compartments, transitions), [0, 6], population=50, runs=5, engine="leap")
    assert (runs.shares[:, -1] == 0).all()
    assert len(runs.individuals()[0]) == 0


def test_the_runs_before_one_that_fails_are_kept(monkeypatch):
    """Nine lines in ten die out at once, and the others grow without bound."""
    transitions = [fs.Birth("U", rate="10*(t > 1)"), fs.Death(rate="2.3*(t < 1)")]
    model = fs.Model(strip(), {"U": Compartment(initial=1)}, transitions, run=fs.Run(tolerance=1e-2))
    monkeypatch.setattr(engine, "_MOST_RUNS", 1)
    kept = []
    for seed in range(3):
        with pytest.raises(fs.InputError, match="has outgrown") as failure:
            fs.simulate(model, [8], population=1, runs=160, seed=seed, engine="leap", workers=1)
        kept.append(getattr(failure.value, "runs", None))
    assert any(kept)
    assert all((runs.shares == 0).all() for runs in kept if runs)


def test_rates_in_the_wrong_units_are_refused_at_once():
    model = fs.sir(strip(), infection_rate=1e9, recovery_rate=1e8, infected=0.1)
    with pytest.raises(fs.InputError, match="would need more than 10,000,000 steps"):
        fs.simulate(model, [100], population=1000, engine="leap")


def test_fewer_than_one_first_case_is_warned_of():
    compartments = {"S": Compartment(initial=64_999_990), "E": Compartment(initial=10), "I": Compartment()}
    model = fs.Model(strip(), compartments, [Infection("S", "E", by="I", rate=1), Progression("E", "I", rate=1)])
    with pytest.warns(fs.FemsirWarning, match="fewer than one first case is expected: 0.015 among 100,000"):
        fs.simulate(model, [1], population=100_000, engine="leap")
    with warnings.catch_warnings(action="error"):
        fs.simulate(model, [1], population=6_500_000, engine="leap")


def test_seeds_are_head_counts_at_any_population():
    runs = fs.simulate(outbreak(), [0], population=10**9)
    assert runs.series["I"][0, 0] * 10**9 == pytest.approx(2)
    assert runs.model.run.population == 10**9
