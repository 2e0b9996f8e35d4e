"""Drift and general diffusion in the particle engines."""

import numpy as np
import pytest
import shapely
from scipy import stats

import femsir as fs
from tests.support import CUBE, HOLED, LINE, SQUARE, example, reference, unstructured, z_scores
from tests.support.wandering import MATRIX, MOMENTS, PULL, mover, ornstein_uhlenbeck

both_engines = pytest.mark.parametrize("engine", ["free", "mesh"])


def _worst_z(runs, exact):
    return max(np.abs(z_scores(runs.series[name][:, -1], np.ravel(values)[-1])) for name, values in exact.items())


@both_engines
def test_the_stationary_density_is_one_over_the_diffusion(engine):
    model = mover(fs.torus(LINE, 24), diffusion="0.1*(1 + 0.6*sin(2*pi*x))", observe={"wave": "sin(2*pi*x)"})
    runs = fs.simulate(model, [1.5], population=2000, runs=12, seed=1, engine=engine)
    assert _worst_z(runs, {"wave": -1 / 3}) < 3.5
    assert _worst_z(runs, {"wave": -0.3}) > 3.5


@both_engines
def test_a_restoring_drift_gives_the_ornstein_uhlenbeck_moments(engine):
    model, exact = ornstein_uhlenbeck(fs.open_space([(-2.6, 2.6)] * 2, 72, order=1))
    runs = fs.simulate(model, [1], population=2500, runs=16, seed=2, engine=engine)
    assert _worst_z(runs, exact([1])) < 3.5
    assert _worst_z(runs, exact([1.15])) > 3.5


def test_a_full_matrix_in_three_dimensions_and_no_walls_in_open_space():
    matrix = np.array([[1, 0.5, -0.3], [0.5, 2, 0.4], [-0.3, 0.4, 0.6]])
    model = mover(fs.open_space(CUBE, 2), diffusion=matrix, drift=[1, 0, "-4*t"])
    runs = fs.simulate(model, [0, 1], population=20_000, seed=3)
    moves = runs.individuals(1)[0] - runs.individuals(0)[0]
    assert moves.mean(axis=0) == pytest.approx([1, 0, -2], abs=0.05)
    assert np.cov(moves.T) == pytest.approx(2 * matrix, abs=0.1)


@pytest.mark.parametrize("diffusion", [0.05, MATRIX])
def test_a_uniform_population_stays_uniform_and_inside_around_a_hole(diffusion):
    runs = fs.simulate(mover(unstructured(0.1, 1, HOLED), diffusion=diffusion), [0.3], population=8000, seed=4)
    points = runs.individuals()[0]
    assert shapely.contains_xy(HOLED.buffer(1e-9), points).all()
    squares = [shapely.box(x, y, x + 0.1, y + 0.1) for x in np.arange(10) / 10 for y in np.arange(10) / 10]
    areas = shapely.area(shapely.intersection(squares, HOLED))
    counts = np.histogram2d(*points.T, bins=10, range=SQUARE)[0].ravel()[areas > 1e-6]
    assert stats.chisquare(counts, areas[areas > 1e-6] / HOLED.area * 8000).pvalue > 0.005


@pytest.mark.parametrize(
    ("make", "engine", "diffusion"),
    [
        (lambda finer: fs.box(SQUARE, 12), "free", MATRIX),
        (lambda finer: unstructured(0.1 / finer, 2, HOLED), "free", MATRIX),
        (lambda finer: unstructured(0.15, 1, HOLED), "mesh", "0.02*(1 + x)"),
    ],
)
def test_walls_act_as_in_the_limit(make, engine, diffusion):
    """Free individuals do not see the mesh, so their limit is solved on one that resolves the hole's corners."""
    model, resolved = (
        mover(make(finer), "x < 0.3", diffusion, ["0.5*(t < 0.3)", "-0.3*x"], observe=MOMENTS) for finer in (1, 4)
    )
    runs, limit = (
        fs.simulate(model, [0.5], population=1000, runs=32, seed=5, engine=engine),
        fs.solve(resolved, [0.4, 0.5]),
    )
    assert _worst_z(runs, limit.series) < 3.5
    assert _worst_z(runs, {name: values[0] for name, values in limit.series.items()}) > 3.5


@both_engines
def test_a_linear_pull_gathers_the_population(engine):
    domain = fs.open_space([(-3, 3)], 100, order=1)
    model = mover(domain, "exp(-2*x**2)", 0.1, interactions=[PULL], observe={"xx": "x**2"})
    runs = fs.simulate(model, [0.4], population=3000, runs=12, seed=6, engine=engine)
    assert _worst_z(runs, {"xx": 0.05 + 0.2 * np.exp(-1.6)}) < 3.5
    assert _worst_z(runs, {"xx": 0.05 + 0.2 * np.exp(-1.8)}) > 3.5


def test_the_particle_mesh_drift_is_the_sum_over_pairs():
    pull = fs.Attraction(strength=1, kernel=fs.kernels.Gaussian(0.1))
    runs = fs.simulate(
        mover(fs.torus(SQUARE, 8), "1 + sin(2*pi*x)", interactions=[pull]), [0, 1e-7], population=500, seed=7
    )
    before, after = (runs.individuals(time)[0] for time in runs.times)
    gaps = (before - before[:, None] + 0.5) % 1 - 0.5
    exact = (gaps * np.exp(-(gaps**2).sum(axis=2, keepdims=True) / 0.02)).mean(axis=1) / (2 * np.pi * 1e-4)
    assert np.abs((after - before) / 1e-7 - exact).max() < 0.005 * np.abs(exact).max()


def test_particles_agree_with_the_mean_field_reference():
    exact = reference("mean_field")
    runs = fs.simulate(fs.load(example("mean_field")), [1.5], population=20_000, runs=12, seed=8)
    assert _worst_z(runs, {name: values[3] for name, values in exact["limit"].items()}) < 3.5
    careless = fs.load(example("mean_field"), {"attraction[0].strength": 0.6})
    assert (
        _worst_z(
            fs.simulate(careless, [1.5], population=20_000, runs=12, seed=8), {"flight": exact["limit"]["flight"][3]}
        )
        > 3.5
    )


@both_engines
def test_infection_age_drift_and_a_skewed_kernel_together(engine):
    def model(shift):
        compartments = {
            "S": fs.Compartment(initial=1, diffusion="0.01*(1 + x)"),
            "I": fs.Compartment(initial="0.6*(x < 0.3)", diffusion=0.01, drift=[0.2], infectivity="2*age"),
            "R": fs.Compartment(),
        }
        transitions = [
            fs.Infection("S", "I", rate=2, kernel=lambda x, y: np.exp(-30 * (x[0] - y[0] - shift) ** 2)),
            fs.Progression("I", "R", duration=fs.laws.Uniform(0.5, 1.5)),
        ]
        pull = fs.Attraction(movers="S", towards="I", strength=-0.05, kernel=fs.kernels.Gaussian(0.15))
        domain = fs.box(LINE, 30, order=1)
        observe = {"x": {"S": "x"}}
        return fs.Model(domain, compartments, transitions, interactions=[pull], observe=observe)

    runs = fs.simulate(model(0.1), [1], population=2000, runs=10, seed=9, engine=engine)
    assert _worst_z(runs, fs.solve(model(0.1), [1], tolerance=1e-4).series) < 3.5
    assert _worst_z(runs, fs.solve(model(-0.1), [1], tolerance=1e-4).series) > 3.5


def test_a_matrix_that_would_give_a_negative_hop_rate_is_refused():
    model = mover(fs.box(SQUARE, 4), diffusion=[[1, 1.5], [1.5, 4]])
    with pytest.raises(fs.InputError, match=r"negative hop rate, because compartments.U.diffusion is too slanted"):
        fs.simulate(model, [1], population=10, engine="mesh")


@both_engines
def test_individuals_at_the_bounds_of_an_open_domain_are_reported(engine):
    pull = fs.Attraction(strength=0.01, kernel=fs.kernels.Gaussian(0.3))
    model = mover(fs.open_space([(-1, 1)], 10), "exp(-9*x**2)", 0.5, interactions=[pull])
    with pytest.warns(fs.FemsirWarning, match=r"\d% of the.*Widen domain.bounds"):
        fs.simulate(model, [1], population=500, seed=1, engine=engine)


@both_engines
def test_steered_runs_do_not_depend_on_the_workers(engine):
    model = fs.load(example("mean_field"), {"domain.cells": 24})
    one, two = (fs.simulate(model, [0, 0.3], population=300, runs=4, seed=1, engine=engine, workers=w) for w in (1, 2))
    assert (one.series["flight"] == two.series["flight"]).all()
