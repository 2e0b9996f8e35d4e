"""Counts of transitions, and covariances across time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import femsir as fs
from tests.support import LINE, series_error, wanderers, z_scores

L = fs.laws


COUNTS = {
    "cases": {"cumulative": "S->I"},
    "new": {"incidence": {"S -> I": "1 + cos(2*pi*x)"}},
    "ended": {"incidence": "I → R"},
    "mixture": {"cumulative": ["S -> I", "I -> R"], "I": "x"},
}


def ring(observe=COUNTS, cells=6, **recovery):
    compartments = {
        "S": fs.Compartment(initial="1 + 0.5*sin(2*pi*x)", diffusion=0.03),
        "I": fs.Compartment(initial="0.1*(1.1 + cos(2*pi*x))", diffusion=0.02),
        "R": fs.Compartment(),
    }
    transitions = [fs.Infection("S", "I", rate=2.5), fs.Progression("I", "R", **recovery or {"rate": 1})]
    return fs.Model(fs.torus(LINE, cells, order=1), compartments, transitions, observe=observe)


pytestmark = pytest.mark.filterwarnings("ignore:the front")


@given(st.floats(0.2, 3), st.lists(st.floats(0.05, 1), min_size=1, max_size=4))
def test_departures_at_a_rate_are_multinomial(rate, gaps):
    compartments, times = {"A": fs.Compartment(initial=1, diffusion=0.1), "B": fs.Compartment()}, np.cumsum(gaps)
    observe = {"left": {"incidence": "A -> B"}}
    model = fs.Model(fs.torus(LINE, 4), compartments, [fs.Progression("A", "B", rate=rate)], observe=observe)
    noise, shares = fs.fluctuate(fs.solve(model, times), 1), -np.diff(np.exp(-rate * times), prepend=1)
    assert noise.limit.series["left"] == pytest.approx(shares, abs=1e-5)
    assert noise.limit.observe({"incidence": "A -> B"}) == pytest.approx(shares, abs=1e-5)
    exact = np.diag(shares) - np.outer(shares, shares)
    assert noise.covariance_matrix(["left"])[:, 0, :, 0] == pytest.approx(exact, abs=1e-3)  # the adjoint's tolerance


@pytest.mark.parametrize(
    ("law", "ended"),
    [(L.Uniform(0, 2), [0.25, 0.5, 0.75]), (L.Fixed(1), [0, 1, 1]), (L.Empirical([0.5, 1.2]), [0.5, 0.5, 1])],
    ids=repr,
)
def test_departures_after_a_duration_are_multinomial(law, ended):
    compartments, observe = {"A": fs.Compartment(initial=1), "B": fs.Compartment()}, {"left": {"incidence": "A -> B"}}
    model = fs.Model(fs.torus(LINE, 1), compartments, [fs.Progression("A", "B", duration=law)], observe=observe)
    noise, shares = fs.fluctuate(fs.solve(model, [0.5, 1, 1.5]), 1), np.diff(ended, prepend=0)
    assert noise.limit.series["left"] == pytest.approx(shares, abs=1e-6)
    exact = np.diag(shares) - np.outer(shares, shares)
    assert noise.covariance_matrix(["left"])[:, 0, :, 0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [0.37, 1.11, 3]], ids=["on ticks", "between"])
def test_with_memory_counts_and_covariances_are_those_of_the_same_markov_process(times):
    markov, aged = (fs.fluctuate(fs.solve(ring(**how), times), 1) for how in ({}, {"duration": stats.expon()}))
    assert aged.limit.model.compiled.stays
    for name in COUNTS:
        assert series_error(aged.limit.series[name], markov.limit.series[name]) < 5e-4
    ours, exact = aged.covariance_matrix(), markov.covariance_matrix()
    sizes = np.sqrt(np.einsum("tktk->tk", exact).max(axis=0))
    assert np.abs((ours - exact) / sizes[:, None, None] / sizes).max() < 0.02  # 1% in a deviation
    assert np.sqrt(np.einsum("tktk->kt", exact)) == pytest.approx(np.array([*markov.series.values()]), abs=3e-3)


def test_counts_vary_as_those_of_particles_do():
    model, times = ring(duration=L.Gamma(1, sd=0.4)), [0.5, 1.5, 2.5]
    noise = fs.fluctuate(fs.solve(model, times), 4000)
    runs = fs.simulate(model, times, population=4000, runs=600, seed=1, workers=1)
    samples = np.stack([runs.series[name] - runs.mean(name) for name in COUNTS], axis=2).reshape(len(runs), -1)
    products, exact = (
        (samples[:, :, None] * samples[:, None]).reshape(len(runs), -1),
        noise.covariance_matrix([*COUNTS]),
    )
    assert np.abs(z_scores(products, exact.ravel())).max() < 4 < np.abs(z_scores(products, 1.3 * exact.ravel())).max()


def test_a_mode_forgets_like_an_ornstein_uhlenbeck_process_at_any_times():
    noise = fs.fluctuate(fs.solve(wanderers(fs.torus(LINE, 16), diffusion=0.01, mode="cos(2*pi*x)"), [0, 1]), 10)
    for times in [(1, 0), (0.3, 2.2)]:
        exact = np.exp(-0.04 * np.pi**2 * np.ptp(times)) / 20
        assert noise.covariance("mode", "mode", times) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"cumulative": "S -> R"}, r"observe\.bad\.cumulative: .*'S -> R'"),
        ({"incidence": 1}, "expected a transition"),
        ({"incidence": "S -> I", "I": 1}, "cannot be added"),
        ({"S -> I": 1}, "cumulative = "),
        ({"cumulative": {"S -> I": "t"}}, "S -> I"),
    ],
)
def test_bad_counts_are_refused(weights, message):
    with pytest.raises(fs.InputError, match=message):
        ring({"bad": weights})


def test_what_was_not_counted_is_refused():
    noise = fs.fluctuate(fs.solve(ring({"new": {"incidence": "S -> I"}}), [0, 1]), 100)
    with pytest.raises(fs.InputError, match="was not counted"):
        noise.std({"cumulative": "I -> R"})
    with pytest.raises(fs.InputError, match="only at the output times"):
        noise.covariance("new", "I", (0.5, 1))
