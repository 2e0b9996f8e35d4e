"""What both exact engines must do. Statistical tests are seeded; each accepts the right law and rejects a wrong one."""

import itertools
from functools import cache

import numpy as np
import pytest
import skfem

import femsir as fs
from tests.support import CUBE, HOLED, LINE, SQUARE, example, fit, head_counts, unstructured, wanderers, z_scores

K = fs.kernels
both_engines = pytest.mark.parametrize("engine", ["free", "mesh"])


def final_size_law(susceptible, population, contacts):
    """Of the number who escape, when each pair meets at contacts / population and cases recover at rate 1."""

    @cache
    def law(s, i):
        if i == 0 or s == 0:
            return np.eye(susceptible + 1)[s]
        infects = contacts * s / (contacts * s + population)
        return infects * law(s - 1, i + 1) + (1 - infects) * law(s, i - 1)

    return law(susceptible, population - susceptible)


@both_engines
@pytest.mark.parametrize(("normalise", "exponent"), [("source", 1), ("source", 0.5), ("none", 1)])
def test_the_final_size_of_ten_follows_its_exact_law(engine, normalise, exponent):
    compartments = {n: fs.Compartment(initial=u, diffusion=0.01) for n, u in zip("SIR", (9, 1, 0), strict=True)}
    infection = fs.Infection("S", "I", rate=2, kernel=K.Expression(1.5), normalise=normalise, exponent=exponent)
    model = fs.Model(fs.torus(SQUARE, 3), compartments, [infection, fs.Progression("I", "R", rate=1)])
    runs = fs.simulate(model, [40], population=10, runs=4000, seed=2, start="fixed-counts", engine=engine, workers=1)
    contacts = 2 * 1.5 ** (1 - exponent * (normalise == "source"))
    assert fit(head_counts(runs, "S"), final_size_law(9, 10, contacts)) > 0.001
    assert fit(head_counts(runs, "S"), final_size_law(9, 10, contacts * 1.2)) < 1e-4


@both_engines
@pytest.mark.parametrize(
    "rate",
    [
        "(t > 1)*(t < 1.02)*30 + x*(1 + sin(3*t))/2",
        lambda t, x: (1 < t < 1.02) * 30 + x * (1 + np.sin(3 * t)) / 2,
    ],
)
def test_competing_rates_that_vary_in_space_and_time(engine, rate):
    compartments = {"A": fs.Compartment(initial=1), "B": fs.Compartment(), "C": fs.Compartment()}
    progressions = [fs.Progression("A", "B", rate=rate), fs.Progression("A", "C", rate="0.3*(x < 0.37)")]
    model = fs.Model(fs.box(LINE, 100), compartments, progressions)
    runs = fs.simulate(model, [2], population=5000, runs=20, seed=5, engine=engine)
    x = np.linspace(0, 1, 100_001)
    without_lockdown = np.exp(-x * (2 + (1 - np.cos(6)) / 3) / 2 - 0.6 * (x < 0.37)).mean()
    assert abs(z_scores(runs.series["A"], without_lockdown * np.exp(-0.6))) < 3.3
    assert abs(z_scores(runs.series["A"], without_lockdown * np.exp(-0.55))) > 5


@both_engines
@pytest.mark.parametrize(
    "make",
    [
        lambda: fs.box(LINE, 40),
        lambda: fs.box(CUBE, (40, 2, 2), periodic=(False, True, False)),
        lambda: unstructured(0.04),
    ],
)
def test_reflected_diffusion_decays_at_the_neumann_rate(engine, make):
    model = wanderers(make(), "1 + cos(pi*x)", 0.05, mode="cos(pi*x)")
    runs = fs.simulate(model, [0, 0.5, 2], population=1500, runs=30, seed=6, engine=engine)
    right, wrong = (np.exp(-d * np.pi**2 * runs.times) / 2 for d in (0.05, 0.06))
    assert np.abs(z_scores(runs.series["mode"], right)).max() < 3.3 < np.abs(z_scores(runs.series["mode"], wrong)).max()


CASES = {
    "free, walls": (lambda: unstructured(0.07, 2, HOLED), "free", K.Gaussian(0.12), "source", 0.5),
    "free, 3D": (lambda: fs.box(CUBE, 6, periodic=(True, False, True)), "free", K.Bump(0.45), "none", 1),
    "free, narrow": (lambda: fs.torus(LINE, 100), "free", K.Exponential("0.02*(1 + (t > 1))"), "source", 1),
    "mesh, walls": (lambda: unstructured(0.1, 1, HOLED), "mesh", K.Gaussian(0.12), "source", 0.5),
    "mesh, target": (lambda: fs.box(LINE, 20, order=1), "mesh", K.Power("0.1 + t/10", 3), "target", 0.5),
    "mesh, local": (lambda: fs.torus(SQUARE, 3, order=1), "mesh", None, "none", 1),
}


@pytest.mark.parametrize("case", CASES)
def test_particles_agree_with_the_limit_and_its_error_bars(case):
    make, engine, kernel, normalise, exponent = CASES[case]

    def build(rate):
        return fs.Model(
            make(),
            {
                "S": fs.Compartment(initial="1 + x", diffusion=0.004),
                "I": fs.Compartment(initial="0.02 + 0.4*(x < 0.3)", diffusion=0.002),
                "R": fs.Compartment(diffusion=0.01),
            },
            [
                fs.Infection("S", "I", rate=rate, kernel=kernel, normalise=normalise, exponent=exponent),
                fs.Progression("I", "R", rate=1),
                fs.Progression("R", "S", rate=0.5),
            ],
            observe={"east": {"I": "x"}},
        )

    model = build(2.5)
    noise = fs.fluctuate(fs.solve(model, [1, 2]), 8000)
    runs = fs.simulate(model, [1, 2], population=8000, runs=100, seed=9, engine=engine)
    for name in model.observables:
        # Three and a half standard errors, and the mean's own O(1/N) gap.
        assert np.abs((runs.mean(name) - noise.limit.series[name]) / noise.std(name)).max() < 0.35 + 0.25
        assert runs.std(name) == pytest.approx(noise.std(name), rel=3.5 / np.sqrt(200))
    assert np.abs((runs.mean("S") - fs.solve(build(2.65), [1, 2]).series["S"]) / noise.std("S")).max() > 1


@both_engines
def test_a_seed_gives_the_same_runs_with_any_number_of_workers(engine):
    model = fs.load(example("brownian_torus"), {"domain.cells": 16, "infection.rate": "2 + sin(t*x)"})
    one, three, more, other = (
        fs.simulate(model, population=500, runs=runs, seed=seed, engine=engine, workers=workers)
        for runs, seed, workers in [(6, 1, 1), (6, 1, 3), (9, 1, 2), (6, 2, 1)]
    )
    for name in model.observables:
        assert np.array_equal(one.series[name], three.series[name])
        assert np.array_equal(one.series[name], more.series[name][:6])
    assert len(np.unique(np.vstack([one.series["mixed"], other.series["mixed"]]), axis=0)) == 12
    fresh = fs.simulate(model, population=500, engine=engine)
    assert np.array_equal(
        fresh.series["mixed"],
        fs.simulate(model, population=500, engine=engine, seed=fresh.seed).series["mixed"],
    )


@both_engines
@pytest.mark.parametrize("population", [1, 3, 200])
@pytest.mark.filterwarnings("ignore:.*fewer than one first case")
def test_empty_regions_and_early_extinction_end_cleanly(engine, population):
    model = fs.sir(
        fs.box(SQUARE, 30),
        infection_rate=0.5,
        recovery_rate=1,
        susceptible="x < 0.1",
        infected="distance(0.8, 0.8) < 0.1",
        kernel=K.Bump(0.1),
    )
    runs = fs.simulate(model, [0, 1e6], population=population, runs=20, seed=11, engine=engine)
    assert not runs.series["I"][:, -1].any()
    assert np.array_equal(runs.series["S"][:, 0], runs.series["S"][:, 1])


@both_engines
def test_an_error_in_a_rate_reaches_the_caller(engine):
    calls = itertools.count()

    def rate(t):
        return 1 + t if next(calls) < 1700 else -1

    model = fs.Model(
        fs.box(LINE, 4),
        {"A": fs.Compartment(initial=1), "B": fs.Compartment()},
        [fs.Progression("A", "B", rate=rate)],
    )
    with pytest.raises(fs.InputError, match=r"progression\[0\].rate: the value is -1"):
        fs.simulate(model, [1], population=200_000, runs=4, engine=engine)


def test_engines_refuse_what_they_cannot_do_exactly():
    with pytest.raises(fs.InputError, match='engine = "mesh"'):
        fs.simulate(fs.load(example("ring_local")), engine="free")
    obtuse = skfem.MeshTet(np.array([[0, 1, 0, 0.3], [0, 0, 1, 0.3], [0, 0, 0, 0.05]]), np.arange(4)[:, None])
    with pytest.raises(fs.InputError, match="negative hop rate"):
        fs.simulate(wanderers(fs.mesh(obtuse), diffusion=1), [1], population=5, engine="mesh")
    with pytest.raises(fs.InputError, match="GB of memory"):
        fs.simulate(fs.load(example("still_torus")), population=10**14)


@both_engines
@pytest.mark.parametrize("duration", [False, True])
def test_a_brief_tall_spike_in_a_rate_costs_little(engine, duration):
    """Proposing at the spike's rate all along would take hours."""
    compartments = {"S": fs.Compartment(initial=1), "V": fs.Compartment(), "R": fs.Compartment()}
    transitions = [fs.Progression("S", "V", rate="0.1 + 1e5*(t > 2)*(t < 2 + 5e-6)")]
    transitions += [fs.Progression("S", "R", duration=fs.laws.Fixed(9))] * duration
    runs = fs.simulate(
        fs.Model(fs.torus(LINE, 3), compartments, transitions), [5], population=900, runs=12, seed=1, engine=engine
    )
    assert abs(z_scores(runs.series["S"], np.exp(-1))) < 3.3 < abs(z_scores(runs.series["S"], np.exp(-0.9)))


@both_engines
@pytest.mark.parametrize("recovery", [{"rate": 1}, {"duration": fs.laws.Uniform(0.2, 1)}])
def test_transitions_are_counted_where_they_happen(engine, recovery):
    """The sources are fixed in number and reach everyone alike, so the others are independent of each other.

    The limit is then their exact mean at any N. An epidemic that feeds itself would lag behind it by O(1/N).
    Immunity wanes fast, so there are more infections than the free engine's log holds.
    """
    compartments = {
        "S": fs.Compartment(initial=3, diffusion=0.02),
        "I": fs.Compartment(),
        "source": fs.Compartment(initial="5*(x < 0.2)"),
    }
    infection = fs.Infection("S", "I", by="source", rate="8 + 16*x", kernel=K.Expression(1), normalise="none")
    observe = {
        "cases": {"cumulative": "S -> I"},
        "cures": {"cumulative": "I -> S"},
        "west": {"incidence": {"S -> I": "1 - x"}},
    }
    model = fs.Model(
        fs.box(LINE, 40, order=1), compartments, [infection, fs.Progression("I", "S", **recovery)], observe=observe
    )
    runs = fs.simulate(model, [0, 1, 4], population=2000, runs=32, seed=2, start="fixed-counts", engine=engine)
    exact = fs.solve(model, [0, 1, 4], tolerance=1e-5).series["west"]
    assert runs.series["cases"] - runs.series["cures"] == pytest.approx(runs.series["I"], abs=1e-12)
    assert np.abs(z_scores(runs.series["west"], exact)).max() < 3.5
    assert abs(z_scores(runs.series["west"], 1.03 * exact)[-1]) > 3.5
