"""Placing individuals at time 0, for any engine."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.particles.start import Placement
from tests.support import CUBE, LINE, SQUARE, z_scores
from tests.support.regions import MESHES, halves, region_totals


@given(st.integers(1, 5000), st.floats(0.001, 1), st.sampled_from([LINE, SQUARE, CUBE]))
def test_a_fixed_start_keeps_the_totals_and_spreads_a_thin_population(population, infected, bounds):
    model = fs.sir(fs.torus(bounds, 16, order=1), infection_rate=1, recovery_rate=1, infected=infected).compiled
    counts = Placement(model, population, "fixed").on_nodes(None)
    exact = population * model.lattice.given * model.domain.weights
    assert counts.sum() == population
    assert np.abs(counts.sum(axis=1) - exact.sum(axis=1)).max() < 1
    assert np.abs(counts - exact).max() < 1.2
    corner = (model.domain.nodes < 0.5).all(axis=1)
    assert np.abs((counts - exact)[:, corner].sum(axis=1)).max() < 2


@pytest.mark.parametrize("engine", ["free", "mesh"])
@pytest.mark.parametrize("start", ["random", "fixed-counts", "fixed"])
def test_each_start_has_its_own_initial_noise(engine, start):
    model = fs.sir(fs.box(LINE, 50), infection_rate=1, recovery_rate=1, infected="x < 0.3", observe={"x": {"I": "x"}})
    noise = fs.fluctuate(fs.solve(model, [0]), 1000, start=start)
    model = fs.Model(model.domain, model.compartments, observe={"x": {"I": "x"}})
    runs = fs.simulate(model, [0], population=1000, runs=500, seed=10, start=start, engine=engine, workers=1)
    for name in ("I", "x"):
        assert runs.std(name) == pytest.approx(noise.std(name), rel=0.11, abs=1e-4)
        assert runs.mean(name) == pytest.approx(noise.limit.series[name], rel=0.01)


@pytest.mark.parametrize("start", ["random", "fixed-counts", "fixed"])
@pytest.mark.parametrize("population", [100, 10**12])
def test_seeds_are_exact_in_all_and_split_among_groups_by_lot(start, population):
    model = fs.Model(
        fs.box(LINE, 10),
        {"S": fs.Compartment(initial=1), "I": fs.Compartment()},
        [fs.Seed("S", "I", people=5, where="x < 0.3")],
        groups={"child": 0.3, "adult": 0.7},
        run=fs.Run(population=population),
    ).compiled
    placement = Placement(model, population, start)
    rng = np.random.default_rng(1)
    counts = np.array([placement.on_nodes(rng) for _ in range(200)])  # (run, row, node)
    assert (counts.sum(axis=(1, 2)) == population).all()
    assert (counts[:, 2:].sum(axis=(1, 2)) == 5).all()
    assert not counts[:, 2:, model.lattice.domain.nodes[:, 0] > 0.31].any()
    children = counts[:, 2].sum(axis=1)
    assert set(children) == {1, 2}
    assert abs(z_scores(children, 1.5)) < 3.5


@pytest.mark.parametrize("mesh", MESHES)
def test_a_fixed_start_gives_each_region_its_people(mesh):
    model = fs.Model(MESHES[mesh](2), {"U": fs.Compartment(initial="1 + 999*west")}, observe={"east": {"U": "east"}})
    lattice = model.compiled.lattice.domain
    counts = Placement(model.compiled, 10**9 + 10**6, "fixed").on_nodes(None)[0]
    assert region_totals(lattice, counts / lattice.weights)["east"] == pytest.approx(10**6, abs=1e-3)
    runs = fs.simulate(model, [0], population=7007, runs=3, seed=2, start="fixed", engine="free")
    assert runs.series["east"] * 7007 == pytest.approx(7)


def test_free_individuals_beside_a_city_agree_with_the_limit():
    def model(rate):
        compartments = {
            "S": fs.Compartment(initial="1 + 19*west", diffusion=0.001),
            "I": fs.Compartment(diffusion=0.001),
        }
        transitions = [
            fs.Seed("S", "I", people=500, where="west"),
            fs.Infection("S", "I", rate=rate, kernel=fs.kernels.Gaussian(0.15)),
        ]
        observe = {"S in {region}": {"S": 1}, "cases in {region}": {"cumulative": "S -> I"}}
        return fs.Model(halves(0.06, 2), compartments, transitions, observe=observe, run=fs.Run(population=10_000))

    runs = fs.simulate(model(2), [0, 1.5], runs=40, seed=3, engine="free", workers=1)

    def largest_z(rate):
        limit = fs.solve(model(rate), [0, 1.5], tolerance=1e-4).series
        return max(np.abs(z_scores(runs.series[name], limit[name])).max() for name in limit if " in " in name)

    assert largest_z(2) < 3.8 < largest_z(2.1)
    assert 0 < runs.arrivals["west"].mean() < runs.arrivals["east"].mean() / 10
