"""Smooth stays as sums of exponentials: the fit, the limit and the error bars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import femsir as fs
from femsir.limit import trajectory
from femsir.limit.age.phase_laws import phases_of
from tests.limit.age.test_scheme import renewal
from tests.support import LINE, series_error
from tests.support.classical import well_mixed

L = fs.laws
LOGNORMAL = stats.lognorm(np.sqrt(np.log(1.25)), scale=1.25**-0.5)
pytestmark = pytest.mark.filterwarnings("ignore:the front", "ignore:.*too narrow")


def by_phases(model, times, **options):
    limit = fs.solve(model, times, **options)
    assert limit.trajectory.phased is not None
    return limit


@settings(max_examples=12)
@given(st.sampled_from([L.Gamma, L.Lognormal, L.Weibull]), st.floats(0.01, 100), st.floats(0.25, 0.9))
def test_the_phases_have_the_survival_and_the_mean_of_their_law(kind, mean, variation):
    (stay,) = well_mixed(kind(mean, sd=mean * variation)).compiled.stays
    phases = phases_of(stay, 60 * mean, mean / 3, 1e-5)
    ages = mean * np.array([0.37, 0.9, 1.41, 3.3, 7, 19])
    survival = linalg.expm(ages[:, None, None] * phases.generator)[:, 0] @ phases.entry
    assert survival == pytest.approx(stay.duration.law.sf(ages), abs=4e-5)
    assert survival.min() > -1e-6
    assert -np.linalg.solve(phases.generator, phases.entry)[0] == pytest.approx(mean, rel=2e-5)


def test_the_error_falls_with_the_tolerance():
    times = np.arange(7.0)
    exact = renewal(LOGNORMAL.sf, 2, times)
    for tolerance in (1e-3, 1e-5, 1e-7):
        limit = by_phases(well_mixed(LOGNORMAL), times, tolerance=tolerance)
        assert series_error(limit.series["S"], exact) < 3 * tolerance


@pytest.mark.parametrize(
    ("law", "case", "mean"),
    [
        (
            L.Gamma(1, shape=2.5),
            {"infectivity": "2*exp(-age)"},
            lambda a: 2 * np.exp(-a) * stats.gamma.sf(2.5 * a, 2.5),
        ),
        (
            L.Exponential(2),
            {"infectivity": "4*age*exp(-pace*age)", "traits": {"pace": L.Uniform(1, 2)}},
            lambda a: 4 * (np.exp(-a) - np.exp(-2 * a)) * np.exp(-a / 2),
        ),
    ],
    ids=["with a duration", "with traits"],
)
def test_an_infectivity_that_varies_against_the_renewal_equation(law, case, mean):
    times = np.array([0, 0.1, 1.234, 3, 5])
    limit = by_phases(well_mixed(law, **case), times)
    assert series_error(1 - limit.series["S"], 1 - renewal(mean, 2, times)) < 5e-5
    assert limit.series["F"][0] == pytest.approx(0.01 * mean(0.0))


def test_the_members_of_a_chain_of_stays_are_binomial():
    stays = [fs.Progression("E", "I", duration=LOGNORMAL), fs.Progression("I", "R", duration=L.Weibull(2, 1))]
    compartments = {"E": fs.Compartment(initial=1), "I": fs.Compartment(), "R": fs.Compartment()}
    model = fs.Model(fs.torus(LINE, 1, order=1), compartments, [*stays, fs.Death("I", rate=0.3)])
    noise = fs.fluctuate(by_phases(model, [0.2, 1, 2.5, 6, 15]), 1)
    second = model.compiled.stays[1].duration.law

    def share_ill(time):
        ages = np.linspace(0, time, 2001)
        return integrate.simpson(LOGNORMAL.pdf(time - ages) * second.sf(ages) * np.exp(-0.3 * ages), x=ages)

    for name, shares in [("E", LOGNORMAL.sf(noise.times)), ("I", np.array([share_ill(time) for time in noise.times]))]:
        assert noise.limit.series[name] == pytest.approx(shares, abs=5e-5)
        assert noise.limit.series[name].min() >= 0
        deviations = np.sqrt(shares * (1 - shares))
        assert series_error(noise.std(name), deviations) < 0.01


def erlang_twins():
    """Cases who diffuse, grow older, give birth and die of crowding; with one Erlang stay, and with its stages."""

    def model(ill, transitions):
        first = ill[0]
        cases = {name: fs.Compartment(initial="0.2*x" if name == first else 0, diffusion=0.05) for name in ill}
        return fs.Model(
            fs.box(LINE, 3),
            {"S": fs.Compartment(initial="2 - x"), **cases, "R": fs.Compartment()},
            [
                fs.Infection("S", first, by=ill, rate=3, kernel=fs.kernels.Gaussian(0.3), name="caught"),
                fs.Progression("*.young", "*.old", rate="x + total('ill')", name="grew"),
                fs.Birth(first, by=ill, rate=0.2),
                fs.Death(rate="0.5*density()", name="died"),
                *transitions,
            ],
            groups={"young": 2, "old": 1},
            observe={
                "ill": dict.fromkeys(ill, 1),
                "ripple": {f"{name}.old": "cos(3*x)" for name in ill},
                "events": {"cumulative": {"grew": 1, "died": "x"}},
                "ended": {"incidence": {"ended": "x"}},
            },
        )

    stages = [fs.Progression("A", "B", rate=3), fs.Progression("B", "C", rate=3)]
    return (
        model(["I"], [fs.Progression("I", "R", duration=L.Gamma(1, shape=3), name="ended")]),
        model(["A", "B", "C"], [*stages, fs.Progression("C", "R", rate=3, name="ended")]),
    )


def test_phases_have_the_covariances_of_true_stages():
    phased, staged = erlang_twins()
    ours, exact = fs.fluctuate(by_phases(phased, [1, 2]), 1), fs.fluctuate(fs.solve(staged, [1, 2]), 1)
    names = ["S", "ill", "ripple", "events", "ended"]
    for name in names:
        assert series_error(ours.limit.series[name], exact.limit.series[name]) < 3e-5, name
    covariances, wanted = (noise.covariance_matrix(names).reshape(10, 10) for noise in (ours, exact))
    deviations = np.sqrt(wanted.diagonal())
    assert np.abs((covariances - wanted) / np.outer(deviations, deviations)).max() < 3e-3


def test_the_pointwise_parts_are_the_terms_own():
    transitions = [fs.Progression("I", "R", duration=LOGNORMAL), fs.Death("I", rate="x")]
    model = fs.Model(fs.box(LINE, 2), {"I": fs.Compartment(initial="1 + x"), "R": fs.Compartment()}, transitions)
    phased = by_phases(model, [1]).trajectory.markov
    term = phased.system.terms_at(1, phased.states[0])[-1]
    psi = np.random.default_rng(1).normal(size=(*phased.states[0].shape, 2))
    jumps, noise = np.zeros((2, *psi.shape))
    term.add_jumps(psi, jumps)
    term.add_noise(np.ones(psi.shape[1]), psi, noise)
    for parts, wanted in [(term.adjoint_parts(), jumps), (term.noise_parts(), noise)]:
        found = sum(np.reshape(factor, (-1, 1)) * np.tensordot(matrix, psi, 1) for factor, matrix in parts)
        assert found == pytest.approx(wanted)


def test_a_wave_that_grows_back_from_the_tail_of_a_stay_is_left_to_cohorts(monkeypatch):
    model = well_mixed(L.Weibull(1, 0.5), rate="4*(t > 3.5)")
    times = [3, 8, 10]
    limit = fs.solve(model, times)
    assert limit.trajectory.phased is None
    monkeypatch.setattr(trajectory.Troughs, "error", lambda _: 0)
    assert series_error(by_phases(model, times).series["I"], limit.series["I"]) > 1e-3


@pytest.mark.parametrize(
    ("law", "case"),
    [
        (L.Fixed(1), {}),
        (L.Uniform(0.5, 1.5), {}),
        (stats.poisson(2, loc=1), {}),
        (L.Gamma(1, sd=0.5), {"infectivity": "age < 0.5"}),
        (L.Gamma(1, sd=0.5), {"infectivity": "age/duration"}),
        (L.Gamma(1, sd=0.5), {"drift": [0.1]}),
    ],
    ids=["fixed", "kinks", "discrete", "jump", "own duration", "drift"],
)
def test_rough_stays_have_no_phases(law, case):
    times = np.array([1.0, 4.0])
    system = trajectory.System(well_mixed(law, **case).compiled, times, 1e-5)
    assert trajectory.phase_system(system, times, 1e-5, 1e-5) is None


@pytest.mark.parametrize("diffusion", [0, 1e-4, 3e-3])
def test_empty_places_stay_empty(diffusion):
    compartments = {
        "S": fs.Compartment(initial=1),
        "I": fs.Compartment(initial="0.1*(x < 0.1)", diffusion=diffusion),
        "R": fs.Compartment(),
    }
    transitions = [fs.Infection("S", "I", rate=2), fs.Progression("I", "R", duration=LOGNORMAL)]
    domain = fs.box([(0, 12)], 300, order=1)
    limit = by_phases(fs.Model(domain, compartments, transitions), [25], tolerance=1e-4)
    assert 12 * limit.fields["R"][0, 0] > 0.7
    assert np.abs(limit.fields["I"][0, domain.nodes[:, 0] > 10]).max() < 1e-30


@pytest.mark.parametrize("diffusion", [0, 0.002], ids=["still", "diffusing"])
def test_exponential_steps_agree_with_explicit_ones_and_no_fast_phase_shortens_them(diffusion):
    compartments = {"S": fs.Compartment(initial=1), "I": fs.Compartment(initial="0.1*x", diffusion=diffusion)}
    transitions = [
        fs.Infection("S", "I", rate="2 + sin(t)"),
        fs.Progression("I", "S", duration=L.Gamma(1, shape=1.2)),
        fs.Birth("S", rate=0.1),
    ]
    times = np.array([0.5, 12.0])
    exact = by_phases(fs.Model(fs.box(LINE, 2), compartments, transitions), times).trajectory
    explicit = trajectory.Trajectory(trajectory.phase_system(exact.system, times, 1e-5, 1e-6, is_retraced=True), times)
    states = np.array(list(explicit._integrate_markov(progress=False)))
    assert exact.states.array == pytest.approx(states[:, :2], abs=2e-5)
    assert exact.steps < explicit.steps / 1.5
