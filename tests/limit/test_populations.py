"""Births, deaths, arrivals, seeds, groups, and rates that read the state, in the limit, its error bars and paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femsir as fs
from tests.support import LINE, reference, series_error, solved
from tests.support.classical import TIMES, ode
from tests.support.spread import assert_same_covariances, departures

pytestmark = pytest.mark.filterwarnings("ignore:the front")


def alive(transitions, diffusion=0.0, **others):
    compartments = {"U": fs.Compartment(initial="1 + x", diffusion=diffusion)}
    return fs.Model(fs.box(LINE, 2), compartments, transitions, run=fs.Run(population=1000), **others)


def assert_spread(noise, name, exact):
    """Of the error bars to 0.5%, and of 4,096 paths to 4.5 standard errors."""
    assert series_error(noise.std(name), exact) < 5e-3
    assert noise.sample(4096, seed=1).std(name) == pytest.approx(exact, rel=0.05, abs=1e-12)


@pytest.mark.parametrize("name", ["endemic", "rabies", "three_ages"])
def test_reference_scenarios(name):
    noise = solved(name)
    exact = reference(name)
    for observable, values in exact["limit"].items():
        assert series_error(noise.limit.series[observable], values) < 1e-3
    for observable, values in exact["std_times_sqrt_population"].items():
        assert series_error(noise.std(observable) * np.sqrt(noise.population), values) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["endemic", "rabies", "three_ages"])
def test_paths_have_the_spread_of_the_references(name):
    count = 2048
    noise = solved(name)
    spread = np.sqrt(np.mean(departures(noise, noise.sample(count, seed=1)) ** 2, axis=0))
    for observable, values in reference(name)["std_times_sqrt_population"].items():
        error = series_error(spread[:, list(noise.series).index(observable)], values)
        assert error < 0.01 + 4 / np.sqrt(2 * count)


@pytest.mark.parametrize(("birth", "death"), [(0.7, 0.2), (0.5, 0.5), (0, 1)])
def test_a_linear_birth_and_death_process(birth, death):
    noise = fs.fluctuate(fs.solve(alive([fs.Birth("U", rate=birth), fs.Death(rate=death)], 0.1), [0, 1, 3]))
    mean = np.exp((birth - death) * noise.times)
    variance = 2 * birth * noise.times if birth == death else (birth + death) / (birth - death) * mean * (mean - 1)
    assert noise.limit.series["U"] == pytest.approx(mean, rel=1e-4)
    assert_spread(noise, "U", np.sqrt(variance / 1000))


def test_arrivals_with_deaths_are_poisson_at_any_population():
    compartments = {"hosts": fs.Compartment(initial=1), "guests": fs.Compartment(diffusion=0.1)}
    transitions = [fs.Arrival("guests", people=30, where="x"), fs.Death("guests", rate=2)]
    limit = fs.solve(fs.Model(fs.box(LINE, 2), compartments, transitions, run=fs.Run(population=10)), [0.2, 1, 3])
    mean = 15 * (1 - np.exp(-2 * limit.times))
    for population in (10, 10**8):
        noise = fs.fluctuate(limit, population)
        assert population * noise.limit.series["guests"] == pytest.approx(mean, rel=1e-4)
        assert_spread(noise, "guests", np.sqrt(mean) / population)


def test_a_small_outbreak_keeps_its_error_bar_beside_a_few_deaths():
    """ψ of the susceptible share is nearly 1 for everyone, and all that matters is how it differs from 1."""

    def deviations(transitions):
        compartments = {"S": fs.Compartment(initial=1, diffusion=0.01), "I": fs.Compartment(), "R": fs.Compartment()}
        transitions += [fs.Seed("S", "I", people=5), fs.Infection("S", "I", rate=2), fs.Progression("I", "R", rate=1)]
        model = fs.Model(fs.box(LINE, 2), compartments, transitions, run=fs.Run(population=10**10))
        return fs.fluctuate(fs.solve(model, [2, 4])).std("S")

    assert deviations([fs.Death("R", rate=1)]) == pytest.approx(deviations([]), rel=5e-3)


@pytest.mark.parametrize("start", ["random", "fixed-counts"])
def test_seeds_are_exact_head_counts(start):
    compartments = {"S": fs.Compartment(initial=3), "I": fs.Compartment(), "R": fs.Compartment(initial=1)}
    seed = fs.Seed("S", "I", people=100, where="x")
    model = fs.Model(fs.box(LINE, 4), compartments, [seed], observe={"east": {"I": "x"}}, run=fs.Run(population=1000))
    noise = fs.fluctuate(fs.solve(model, [0]), start=start)
    assert noise.std("I") == pytest.approx(0, abs=1e-9)
    assert 1000 * noise.std("S") == pytest.approx(np.sqrt(1000 * 3 / 16) if start == "random" else 0, abs=1e-6)
    assert 1000 * noise.std("east") == pytest.approx(np.sqrt(100 / 18), rel=1e-3)
    assert_same_covariances(model, [0], start, count=2048)


@settings(max_examples=6)
@given(st.sampled_from(["source", "target", "none"]), st.floats(0, 1), st.booleans(), st.integers(0, 1000))
@pytest.mark.filterwarnings("ignore:.*reciprocal")
def test_groups_mix_by_their_matrix(normalise, exponent, has_kernel, seed):
    mixing = np.random.default_rng(seed).uniform(0, 3, (3, 3))
    shares = np.array([0.2, 0.5, 0.3])
    recovery = np.array([1.3, 1.0, 0.7])
    groups = dict(zip("abc", shares, strict=True))
    kernel = fs.kernels.Expression(1) if has_kernel else None
    model = fs.Model(
        fs.torus(LINE, 2),
        {"S": fs.Compartment(initial=0.99), "I": fs.Compartment(initial=0.01)},
        [
            fs.Infection("S", "I", rate=1, mixing=mixing, kernel=kernel, normalise=normalise, exponent=exponent),
            fs.Death("I", rate=dict(zip("abc", recovery, strict=True))),
        ],
        groups=groups,
    )

    def slopes(t, state):
        susceptible, ill = state.reshape(2, 3)
        crowd = (susceptible + ill) ** exponent
        force = {"source": mixing.T @ ill / crowd, "target": mixing @ (ill / crowd), "none": mixing @ ill}[normalise]
        return np.concatenate([-force * susceptible, force * susceptible - recovery * ill])

    exact = ode(slopes, np.concatenate([0.99 * shares, 0.01 * shares]), TIMES[:3])
    limit = fs.solve(model, TIMES[:3])
    for group, values in zip("abc", exact[3:], strict=True):
        assert series_error(limit.observe(f"I.{group}"), values) < 1e-4
    assert limit.fields["I"] == pytest.approx(limit.fields["I.a"] + limit.fields["I.b"] + limit.fields["I.c"])


def test_logistic_growth_has_the_variance_of_its_linear_noise_approximation():
    def slopes(t, state):
        mean, variance = state
        return [2 * mean - 0.5 * mean**2, 2 * (2 - mean) * variance + 2 * mean + 0.5 * mean**2]

    mean, variance = ode(slopes, [1, 0], TIMES[:4], first_step=1e-6)
    noise = fs.fluctuate(fs.solve(alive([fs.Birth("U", rate=2), fs.Death(rate="total('U')/2")]), TIMES[:4]))
    assert series_error(noise.limit.series["U"], mean) < 1e-4
    assert_spread(noise, "U", np.sqrt(variance / 1000))


def test_a_population_that_dies_out_leaves_no_nan():
    model = fs.Model(
        fs.box(LINE, 4),
        {"S": fs.Compartment(initial=1, diffusion=0.1), "I": fs.Compartment(initial="0.1*x")},
        [fs.Infection("S", "I", rate=2), fs.Death(rate="10 + density('I')/density()")],
    )
    noise = fs.fluctuate(fs.solve(model, [0, 1, 80]), 100)
    for values in (noise.limit.series["S"], noise.std("I"), noise.sample(2, seed=1).series["I"][0]):
        assert np.isfinite(values).all()
        assert abs(values[-1]) < 1e-7 < abs(values[0])
    assert all(np.isfinite(field).all() for field in noise.limit.frame(2).values())


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([fs.Birth("U", rate=10)], "grown more than"),
        ([fs.Birth("U", rate=1), fs.Death(rate="1.5 - total('U')*t")], r"death\[0\]\.rate: the value is -"),
    ],
)
def test_runs_that_stop_making_sense_are_refused(transitions, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(alive(transitions), [100])


def test_error_bars_say_what_they_leave_out():
    random = alive([fs.Death(rate="exp(weather)")], random={"weather": fs.Random(sd=1)})
    with pytest.warns(fs.FemsirWarning, match="leave out the random fields"):
        noise = fs.fluctuate(fs.solve(random, [1]))
    assert noise.limit.series["U"] == pytest.approx(np.exp(-1), rel=1e-4)
    with pytest.warns(fs.FemsirWarning, match="jumps as the state changes"):
        fs.fluctuate(fs.solve(alive([fs.Death(rate="1 + (total('U') < 0.5)")]), [1]))


def test_a_rate_that_holds_the_state_at_its_jump_is_followed_with_a_warning():
    model = alive([fs.Birth("U", rate=1), fs.Death(rate="2*(total('U') > 1.1)")])
    with pytest.warns(fs.FemsirWarning, match="crossed a jump of this rate"):
        limit = fs.solve(model, [0.6], tolerance=1e-4)
    assert limit.series["U"] == pytest.approx(1.1, rel=0.01)
