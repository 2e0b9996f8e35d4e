"""Statistical tests are seeded. Each accepts the right law and is shown to reject a wrong one."""

import itertools
from functools import cache

import numba
import numpy as np
import pytest
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special, stats
from scipy.sparse.linalg import expm_multiply

import femsir as fs
from femsir.particles.contacts import late_success
from femsir.particles.free.bounds import make_rules
from femsir.particles.start import Placement
from femsir.runtime import random_numbers as draws
from tests.support import CUBE, HOLED, LINE, SQUARE, example, fit, head_counts, unstructured, wanderers, z_scores

K = fs.kernels
both_engines = pytest.mark.parametrize("engine", ["free", "mesh"])


@numba.njit
def sample(state, streams, out):
    for k in range(out.shape[1]):
        out[0, k] = draws.uniform(state)
    for k in range(out.shape[1] // 2):
        out[1, k], out[2, k] = draws.normal(state), draws.exponential(state)
    draws.fill_normal(state, out[1, out.shape[1] // 2 :])
    draws.fill_exponential(state, out[2, out.shape[1] // 2 :])
    for first in range(0, out.shape[1], 100):
        draws.fill_uniform(streams, out[3, first : first + 100])


def test_random_numbers_have_their_laws():
    out = np.empty((4, 2_000_000))
    sample(draws.take_over(draws.generator(1, 0)), draws.streams(draws.generator(1, 0), 100), out)
    assert np.array_equal(out[0], draws.generator(1, 0).spawn(1)[0].random(out.shape[1]))
    assert stats.kstest(out[3], "uniform").pvalue > 0.001
    assert max(abs(np.corrcoef(out[3, lag:], out[3, :-lag])[0, 1]) for lag in (1, 100)) < 0.003
    for values, law in ((out[1], stats.norm), (out[2], stats.expon)):
        shares = np.union1d(np.linspace(0, 1, 200), [1e-5, 1e-4, 1e-3, 1 - 1e-3, 1 - 1e-4, 1 - 1e-5])
        assert fit(np.searchsorted(law.ppf(shares), values) - 1, np.diff(shares)) > 0.001
        assert fit(np.searchsorted(law.ppf(shares), 1.01 * values) - 1, np.diff(shares)) < 1e-6


def share_of_contacts_missed(kernel, dimension, diffusion, population, faster=1):
    """Take contacts as they happen, go back to when the bins were filled, and see whether their bound held."""
    model = fs.sir(
        fs.torus(dimension * LINE, 8),
        infection_rate=3,
        recovery_rate=1,
        infected=0.1,
        diffusion=diffusion,
        kernel=kernel,
    )
    rules, bound = make_rules(model, np.array([0.0, 6.0]), population)[0], model._contagions[0].kernel
    bins, rng, count = rules.bins, np.random.default_rng(0), 100_000
    radii = np.linspace(0, bound.radial(0).reach, 4001)[1:]
    masses = bound(radii, 0) * radii ** (dimension - 1)
    distances = rng.choice(radii, count, p=masses / masses.sum())
    directions, moves = rng.standard_normal((2, count, dimension))
    # Moves are drawn 2.5 times too long, and weighted back.
    weights = 2.5**dimension * np.exp(-(2.5**2 - 1) * (moves**2).sum(axis=1) / 2)
    gaps = directions * (distances / np.linalg.norm(directions, axis=1))[:, None]
    gaps += 2.5 * moves * np.sqrt(4 * faster * diffusion * min(rules.window, 6) * rng.random((count, 1)))
    steps = np.floor(rng.random(gaps.shape) + gaps * bins.scale).astype(int)
    bounds = np.bincount(bins.around[0], bins.bounds[0], bins.shape.prod())
    allowed = bounds[np.ravel_multi_index(steps.T, bins.shape, mode="wrap")]
    return np.mean(weights * np.maximum(1 - allowed / bound(distances, 0), 0))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", [K.Disc(0.05), K.Disc(0.005), K.Gaussian(0.02), K.Bump(0.2)])
def test_the_bins_miss_less_than_one_contact_in_a_million(kernel, dimension):
    assert max(share_of_contacts_missed(kernel, dimension, d, 10**6) for d in (1e-5, 1e-3, 1e-2)) < 1e-6


def test_the_bins_would_miss_those_who_move_faster():
    assert share_of_contacts_missed(K.Disc(0.05), 2, 1e-3, 10**6, faster=2) > 1e-6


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
    print(engine, normalise, exponent, fit(head_counts(runs, "S"), final_size_law(9, 10, contacts)))
    assert fit(head_counts(runs, "S"), final_size_law(9, 10, contacts)) > 0.001
    assert fit(head_counts(runs, "S"), final_size_law(9, 10, contacts * 1.2)) < 1e-4


def master_equation(model, counts, time, exponent):
    """The law of the number susceptible among a few labelled individuals on the mesh, in an SIS model."""
    flow, weights = model._contagions[0], model.domain.weights
    hops, rate = model.domain.links.toarray() / weights[:, None], model._nodal.values(flow.rate)
    kernel = np.diag(1 / weights)
    if flow.kernel:
        kernel = model._nodal.convolution(flow.kernel, 0)(kernel)
    first = tuple((c, node) for (c, node), n in np.ndenumerate(counts) for _ in range(n))
    states = {s: k for k, s in enumerate(itertools.product(np.ndindex(counts.shape), repeat=len(first)))}
    generator = sparse.dok_array((len(states),) * 2)
    for state, index in states.items():
        ill, crowd = (
            np.bincount([x for c, x in state if c >= low], minlength=len(weights)) / len(state) for low in (1, 0)
        )
        if flow.at_target:
            force = kernel @ ill / np.maximum(crowd / weights, 1e-99) ** exponent
        else:
            force = kernel @ (ill / np.maximum(kernel @ crowd, 1e-99) ** exponent)
        for who, (c, x) in enumerate(state):
            moves = {(c, y): model._diffusion[c] * hops[x, y] for y in np.flatnonzero(hops[x])}
            moves[1 - c, x] = 0.5 if c else rate[x] * force[x]
            for after, speed in moves.items():
                generator[states[(*state[:who], after, *state[who + 1 :])], index] += speed
                generator[index, index] -= speed
    law = expm_multiply(time * generator.tocsc(), np.eye(len(states))[states[first]])
    return np.bincount([sum(c == 0 for c, _ in state) for state in states], law)


@pytest.mark.parametrize(
    ("kernel", "normalise", "exponent"),
    [
        (None, "target", 1),
        (None, "target", 0.4),
        (K.Gaussian(0.5), "target", 0.4),
        (K.Gaussian(0.5), "source", 0.4),
        (K.Gaussian(0.5), "source", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_the_mesh_engine_follows_the_master_equation(kernel, normalise, exponent):
    def build(scale):
        return fs.Model(
            fs.mesh(skfem.MeshLine(np.array([0, 0.8, 3.0])), order=1),
            {
                "S": fs.Compartment(initial=1, diffusion=0.4),
                "I": fs.Compartment(initial=1 / 3, diffusion=0.9),
            },
            [
                fs.Infection("S", "I", rate=f"{scale}*(1 + x)", kernel=kernel, normalise=normalise, exponent=exponent),
                fs.Progression("I", "S", rate=0.5),
            ],
        )

    counts = Placement(build(1), 3, "fixed").on_nodes(None)
    found = head_counts(
        fs.simulate(build(1), [1.5], population=3, runs=5000, seed=3, start="fixed", engine="mesh", workers=1),
        "S",
    )
    assert fit(found, master_equation(build(1), counts, 1.5, exponent)) > 0.001
    assert fit(found, master_equation(build(1.25), counts, 1.5, exponent)) < 1e-3


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
@pytest.mark.parametrize("profile", ["(r < 0.3)*(2 - 4*r)", "3*(r > 0.1)*(r < 0.2)"])
def test_one_free_case_infects_its_neighbours_as_the_formula_says(exponent, profile):
    """The second kernel leaves out the case itself, who may then have nobody in reach."""
    infection = fs.Infection("S", "E", by="I", rate="3*x", kernel=K.Expression(profile), exponent=exponent)
    compartments = {"S": fs.Compartment(initial=4), "I": fs.Compartment(initial=1), "E": fs.Compartment()}
    model = fs.Model(fs.box(LINE, 20), compartments, [infection])
    runs = fs.simulate(model, [1], population=5, runs=4000, seed=4, start="fixed-counts", workers=1)
    x = np.random.default_rng(0).random((400_000, 5))
    kernel = eval(profile, {"r": np.abs(x - x[:, :1])})
    hazard = 3 * x[:, 1:] * kernel[:, 1:] / 5 / np.maximum(kernel.mean(axis=1, keepdims=True), 1e-99) ** exponent
    right, wrong = (np.mean(1 - np.exp(-scale * hazard)) * 4 / 5 for scale in (1, 1.25))
    assert abs(z_scores(runs.series["E"], right)) < 3.3 < abs(z_scores(runs.series["E"], wrong))


@given(st.floats(1e-4, 0.05), st.floats(0.05, 0.95), st.integers(1, 50))
def test_the_late_chance_is_what_flipping_on_would_give(heads, power, flips):
    later = np.arange(flips + 1, flips + 400_000)
    going = np.append(1, np.cumprod((1 - heads) * (1 - power / later)))
    assert late_success.py_func(heads, power, flips) == pytest.approx(heads * going.sum(), rel=1e-6)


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


def test_a_bessel_mode_decays_at_its_rate_in_a_disc():
    root = special.jnp_zeros(0, 1)[0]

    def mode(x, y):
        return special.j0(root * np.hypot(x, y))

    model = wanderers(fs.disc(spacing=0.1), lambda x, y: 1 + mode(x, y), 0.05, mode=mode)
    runs = fs.simulate(model, [1], population=10_000, runs=30, seed=7)
    right, wrong = (special.j0(root) ** 2 * np.exp(-d * root**2) for d in (0.05, 0.055))
    assert abs(z_scores(runs.series["mode"], right)) < 3.3 < abs(z_scores(runs.series["mode"], wrong))


@pytest.mark.parametrize("start", ["random", "fixed"])
def test_a_uniform_crowd_stays_uniform_and_inside_a_region_with_a_hole(start):
    model = wanderers(unstructured(0.1, 2, HOLED), diffusion=0.1)
    runs, squares = (
        fs.simulate(model, [0, 1], population=30_000, seed=8, start=start),
        np.indices((10, 10)).reshape(2, -1) / 10,
    )
    areas = shapely.area(shapely.intersection(shapely.box(*squares, *(squares + 0.1)), HOLED)).round(12)
    for time in runs.times:
        points = runs.individuals(time)[0]
        assert shapely.contains_xy(HOLED.buffer(1e-9), points).all()
        assert fit((points * 10).astype(int) @ [10, 1], areas / areas.sum()) > 0.001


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


@given(st.integers(1, 5000), st.floats(0.001, 1), st.sampled_from([LINE, SQUARE, CUBE]))
def test_a_fixed_start_keeps_the_totals_and_spreads_a_thin_population(population, seed, bounds):
    model = fs.sir(fs.torus(bounds, 16, order=1), infection_rate=1, recovery_rate=1, infected=seed)
    counts = Placement(model, population, "fixed").on_nodes(None)
    exact = population * model._nodal.initial * model.domain.weights
    assert counts.sum() == population
    assert np.abs(counts.sum(axis=1) - exact.sum(axis=1)).max() < 1
    assert np.abs(counts - exact).max() < 1.2
    corner = (model.domain.nodes < 0.5).all(axis=1)
    assert np.abs((counts - exact)[:, corner].sum(axis=1)).max() < 2


@both_engines
@pytest.mark.parametrize("start", ["random", "fixed-counts", "fixed"])
def test_each_start_has_its_own_initial_noise(engine, start):
    model = fs.sir(fs.box(LINE, 50), infection_rate=1, recovery_rate=1, infected="x < 0.3", observe={"x": {"I": "x"}})
    noise = fs.fluctuate(fs.solve(model, [0]), 1000, start=start)
    model = fs.Model(model.domain, model.compartments, observe={"x": {"I": "x"}})
    runs = fs.simulate(model, [0], population=1000, runs=500, seed=10, start=start, engine=engine, workers=1)
    for name in ("I", "x"):
        assert runs.std(name) == pytest.approx(noise.std(name), rel=0.11, abs=1e-4)
        assert runs.mean(name) == pytest.approx(noise.limit.series[name], rel=0.01)


@both_engines
@pytest.mark.parametrize("population", [1, 3, 200])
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
@pytest.mark.parametrize("recovery", [{"rate": 1}, {"duration": fs.laws.Uniform(0.2, 1)}])
def test_transitions_are_counted_where_they_happen(engine, recovery):
    """Immunity wanes fast, so there are more infections than the free engine's log holds."""
    compartments = {"S": fs.Compartment(initial=1, diffusion=0.02), "I": fs.Compartment(initial="x < 0.2")}
    infection = fs.Infection("S", "I", rate=6, kernel=fs.kernels.Gaussian(0.1))
    observe = {
        "cases": {"cumulative": "S -> I"},
        "cures": {"cumulative": "I -> S"},
        "west": {"incidence": {"S -> I": "1 - x"}},
    }
    model = fs.Model(
        fs.box(LINE, 40, order=1), compartments, [infection, fs.Progression("I", "S", **recovery)], observe=observe
    )
    runs = fs.simulate(model, [0, 1, 4], population=2000, runs=32, seed=2, engine=engine)
    series, limit = runs.series, fs.solve(model, [0, 1, 4], tolerance=1e-4).series
    assert series["cases"] - series["cures"] == pytest.approx(series["I"] - series["I"][:, :1], abs=1e-12)
    assert (
        np.abs(z_scores(series["west"], limit["west"])).max()
        < 3.5
        < abs(z_scores(series["west"], 1.04 * limit["west"])[-1])
    )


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
