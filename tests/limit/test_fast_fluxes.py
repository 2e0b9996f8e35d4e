"""Progressions and deaths that are far faster than the epidemic."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femsir as fs
from femsir.adjoint.equation import AdjointEquation
from tests.support import LINE, series_error

TIMES = [0.5, 1.0, 2.0]
FAST_EVENTS = {
    "progression": lambda: [],
    "death": lambda: [fs.Death("E", rate="0.5/stay")],
    "pair": lambda: [fs.Progression("I", "E", rate="0.5/stay")],
    "chain": lambda: [fs.Progression("E", "F", rate="1/stay"), fs.Progression("F", "I", rate="2/stay")],
}


def seir(rate, kind="progression", onset="1/stay", diffusion=0.0):
    """On a ring of 8 nodes. Some are latent at the start, far from the balance of the fast events."""
    initial = {"S": 1, "E": "0.02*(1 + cos(2*pi*x))", "F": 0, "I": "0.01*(1 + sin(2*pi*x))", "R": 0}
    factors = {"S": 1, "E": 3, "F": 0, "I": 1, "R": 1}
    compartments = {
        name: fs.Compartment(initial=initial[name], diffusion=factors[name] * diffusion) for name in initial
    }
    transitions = [
        fs.Infection("S", "E", by=["I"], rate=3, normalise="none"),
        fs.Progression("E", "I", rate=onset, name="onset"),
        fs.Progression("I", "R", rate=1),
        *FAST_EVENTS[kind](),
    ]
    observe = {"onsets": {"cumulative": "onset"}, "cases": {"E": 1, "I": 1}}
    domain = fs.torus(LINE, 8, order=1)
    return fs.Model(domain, compartments, transitions, parameters={"stay": 1 / rate}, observe=observe)


def by_lsoda(model, rate, kind, onset, diffusion):
    """The totals of S, E, F, I, R and the onsets, from the lattice equations written out."""
    x = model.domain.nodes[:, 0]
    start = np.vstack([[fs.solve(model, [0]).fields[name][0] for name in "SEFIR"], 0 * x])
    death, back, detour = (rate * (kind == name) for name in ("death", "pair", "chain"))

    def slopes(time, flat):
        u = flat.reshape(start.shape)
        s, e, f, i, _, _ = u
        onsets = rate * onset(x, time) * e
        events = [
            -3 * s * i,
            3 * s * i - onsets - (death / 2 + detour) * e + back / 2 * i,
            detour * (e - 2 * f),
            onsets + 2 * detour * f - (1 + back / 2) * i,
            i,
            onsets,
        ]
        laplacian = 64 * (np.roll(u, 1, axis=1) - 2 * u + np.roll(u, -1, axis=1))
        return (events + diffusion * np.array([[1], [3], [0], [1], [1], [0]]) * laplacian).ravel()

    solution = solve_ivp(slopes, (0, TIMES[-1]), start.ravel(), "LSODA", TIMES, rtol=1e-8, atol=1e-15)
    return dict(zip([*"SEFIR", "onsets"], solution.y.reshape(6, 8, -1).mean(axis=1), strict=True))


@pytest.mark.parametrize(
    ("kind", "text", "onset", "diffusion"),
    [
        ("progression", "1/stay", lambda x, t: 1, 0),
        ("progression", "(1.5 + sin(t))/stay", lambda x, t: 1.5 + np.sin(t), 0.01),
        ("progression", "(1.5 + sin(2*pi*x))/stay", lambda x, t: 1.5 + np.sin(2 * np.pi * x), 1),
        ("death", "1/stay", lambda x, t: 1, 0.01),
        ("chain", "1/stay", lambda x, t: 1, 1),
        ("pair", "(1.5 + sin(2*pi*x))/stay", lambda x, t: 1.5 + np.sin(2 * np.pi * x), 0),
        ("pair", "1/stay", lambda x, t: 1, 1),
    ],
)
def test_a_rate_of_1e5_takes_few_steps_and_loses_no_accuracy(kind, text, onset, diffusion):
    model = seir(1e5, kind, text, diffusion)
    limit = fs.solve(model, TIMES)
    assert limit.steps <= 2 * fs.solve(seir(10, kind, text, diffusion), TIMES).steps
    assert min(density.min() for density in limit.fields.values()) >= 0
    for name, exact in by_lsoda(model, 1e5, kind, onset, diffusion).items():
        assert not exact.any() or series_error(limit.series[name], exact) < 2e-5, name


def test_a_row_that_is_only_drained_ends_empty_and_not_negative():
    compartments = {name: fs.Compartment(initial=start, diffusion=0.01) for name, start in [("A", "1 + x"), ("B", 0)]}
    limit = fs.solve(fs.Model(fs.box(LINE, 4), compartments, [fs.Progression("A", "B", rate=1e5)]), TIMES)
    assert limit.steps < 40
    assert limit.fields["A"].min() >= 0
    assert limit.series["B"] == pytest.approx(1, abs=1e-12)


def test_a_deep_trough_is_followed_in_a_run_of_many_lifetimes():
    """Errors in the cases are not forgotten as those of a latent stage are: they decide when the next wave comes."""
    model = fs.sir(fs.torus(LINE, 2), infection_rate=1.1, recovery_rate=1, infected=0.01)
    waning = fs.Model(model.domain, model.compartments, [*model.transitions, fs.Progression("R", "S", rate=0.002)])
    times = [300, 600, 900]

    def slopes(_, y):
        s, i = y[0], np.exp(y[1])
        return [-1.1 * s * i + 0.002 * (1 - s - i), 1.1 * s - 1]

    exact = solve_ivp(slopes, (0, 900), [1 / 1.01, np.log(0.01 / 1.01)], "DOP853", times, rtol=1e-10, atol=1e-12)
    assert fs.solve(waning, times).series["I"] == pytest.approx(np.exp(exact.y[1]), rel=2e-3)


def test_error_bars_of_fast_rows_are_those_of_their_quick_balance():
    """The members of a brief stage are Poisson, and each case of a fast pair is latent with the chance 1/3."""
    noise = fs.fluctuate(fs.solve(seir(1e5, diffusion=0.01), TIMES), 1)
    assert noise.std("E") ** 2 == pytest.approx(noise.limit.series["E"], rel=0.01)

    noise = fs.fluctuate(fs.solve(seir(1e5, "pair", diffusion=0.01), TIMES), 1)
    binomial = 2 / 9 * noise.limit.series["cases"] + noise.std("cases") ** 2 / 9
    assert noise.std("E") ** 2 == pytest.approx(binomial, rel=0.01)


def test_an_error_bar_takes_few_steps_and_is_that_of_the_model_without_the_stage(monkeypatch):
    accepted = []
    monkeypatch.setattr(AdjointEquation, "accept", lambda _, step: accepted.append(step.end))

    def error_bar(model, tolerance=None):
        accepted.clear()
        return fs.fluctuate(fs.solve(model, TIMES, tolerance=tolerance), 1, start="fixed").std("R", time=2), len(
            accepted
        )

    fast, steps = error_bar(seir(1e5))
    assert 0 < steps <= 2 * error_bar(seir(10))[1]
    infected = "0.02*(1 + cos(2*pi*x)) + 0.01*(1 + sin(2*pi*x))"
    direct = fs.sir(fs.torus(LINE, 8, order=1), infection_rate=3, recovery_rate=1, infected=infected, normalise="none")
    assert fast == pytest.approx(error_bar(direct, 1e-7)[0], rel=2e-3)


@pytest.mark.parametrize("kind", ["progression", "pair"])
def test_the_derivative_by_a_very_short_stay_matches_differences(kind):
    model = seir(1e5, kind, diffusion=0.01)
    lower, upper = (fs.solve(model.replace(parameters={"stay": stay}), [2], tolerance=1e-8) for stay in (5e-6, 1e-4))
    difference = (upper.series["R"][0] - lower.series["R"][0]) / (1e-4 - 5e-6)
    assert fs.sensitivity(model, 2, observables=["R"]).derivatives["R"]["stay"] == pytest.approx(difference, rel=0.01)
