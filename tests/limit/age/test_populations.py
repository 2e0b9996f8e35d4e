"""Births, deaths, arrivals and groups together with durations and infection age."""

import numpy as np
import pytest
from scipy import integrate, stats

import femsir as fs
from tests.support import LINE, series_error
from tests.support.spread import assert_same_covariances
from tests.support.twins import ageing_twins, open_twins

L = fs.laws
TWINS = {
    "open": open_twins,
    "ageing": ageing_twins,
    "ageing, with a law for each group": lambda: ageing_twins(stays=(0.6, 1.0, 1.5)),
}
pytestmark = pytest.mark.filterwarnings("ignore:the front")


@pytest.mark.parametrize(
    "case", [case if case == "open" else pytest.param(case, marks=pytest.mark.slow) for case in TWINS]
)
def test_memory_agrees_with_equivalent_markov_stages(case):
    aged, staged = (fs.fluctuate(fs.solve(model, [0, 1, 2])) for model in TWINS[case]())
    for name in aged.limit.series.keys() & staged.limit.series.keys():
        assert series_error(aged.limit.series[name], staged.limit.series[name]) < 1e-3, name
        assert series_error(aged.std(name), staged.std(name)) < 0.01, name


@pytest.mark.slow
@pytest.mark.parametrize("case", TWINS)
@pytest.mark.parametrize("twin", [0, 1], ids=["memory", "markov"])
def test_paths_have_the_covariances_of_the_adjoint(case, twin):
    assert_same_covariances(TWINS[case]()[twin], [0, 1, 2], "random", count=2048)


@pytest.mark.parametrize("law", [L.Fixed(1), L.Gamma(1, sd=0.5)], ids=repr)
def test_arrivals_who_die_after_a_duration_are_poisson(law):
    compartments = {"hosts": fs.Compartment(initial=1), "guests": fs.Compartment(diffusion=0.1)}
    transitions = [fs.Arrival("guests", people="100*(1 + t)", where="x"), fs.Death("guests", duration=law)]
    model = fs.Model(fs.box(LINE, 2), compartments, transitions, run=fs.Run(population=1000))
    noise = fs.fluctuate(fs.solve(model, [0.5, 1.5, 3]))
    survival = (lambda age: age < 1) if isinstance(law, L.Fixed) else stats.gamma(4, scale=0.25).sf
    means = [
        integrate.quad(lambda age, t=t: 100 * (1 + t - age) * survival(age), 0, t, points=[1])[0] for t in noise.times
    ]
    assert 1000 * noise.limit.series["guests"] == pytest.approx(means, rel=1e-3)
    assert 1000 * noise.std("guests") == pytest.approx(np.sqrt(means), rel=0.01)
    assert 1000 * noise.sample(4096, seed=1).std("guests") == pytest.approx(np.sqrt(means), rel=0.05)


def test_a_change_of_group_does_not_restart_a_fixed_duration():
    model = fs.Model(
        fs.torus(LINE, 1),
        {"I": fs.Compartment(initial=1), "R": fs.Compartment()},
        [fs.Progression("I", "R", duration=L.Fixed(1)), fs.Progression("I.young", "I.old", rate=2)],
        groups={"young": 1, "old": 0},
        observe={"old": {"I.old": 1}, "recovered old": {"R.old": 1}},
    )
    noise = fs.fluctuate(fs.solve(model, [0.5, 1.25]), 1)
    for name, share in [("old", [1 - np.exp(-1), 0]), ("recovered old", [0, 1 - np.exp(-2)]), ("I", [1, 0])]:
        assert noise.limit.series[name] == pytest.approx(share, abs=1e-4)
        assert noise.std(name) == pytest.approx(np.sqrt(np.multiply(share, np.subtract(1, share))), abs=3e-3)


@pytest.mark.slow
def test_a_population_that_all_dies_at_once_leaves_zeros():
    model = fs.Model(
        fs.box(LINE, 2),
        {"S": fs.Compartment(initial=1, diffusion=0.1), "I": fs.Compartment(initial=0.1)},
        [
            fs.Infection("S", "I", rate="total('I')/total('S')*(t < 0.5)", kernel=fs.kernels.Gaussian(0.5)),
            *(fs.Death(name, duration=L.Fixed(1)) for name in "SI"),
        ],
    )
    noise = fs.fluctuate(fs.solve(model, [0, 1.25, 2]), 100)
    paths = noise.sample(2, seed=1)
    for name in "SI":
        assert noise.limit.series[name][2:] == pytest.approx(0, abs=1e-12)
        assert noise.std(name)[2:] == pytest.approx(0, abs=1e-6)
        assert paths.series[name][:, 2:] == pytest.approx(0, abs=1e-6)


def test_paths_keep_their_clocks_when_they_change_group():
    model = fs.Model(
        fs.box(LINE, 1, order=1),
        {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial="0.2*x", diffusion=0.1), "R": fs.Compartment()},
        [
            fs.Infection("S", "I", rate=2),
            fs.Progression("I", "R", duration=L.Gamma({"young": 0.7, "old": 1.3}, shape=3)),
            fs.Progression("*.young", "*.old", rate="0.5 + 3*total('I')", name="grew"),
        ],
        groups={"young": 3, "old": 1},
        observe={"old": {"I.old": 1}, "grown": {"cumulative": "grew"}},
    )
    assert_same_covariances(model, [1, 2], "fixed", count=2048)
