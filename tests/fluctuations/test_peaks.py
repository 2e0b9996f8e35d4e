"""The time and the height of a peak."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import femsir as fs
from tests.support import LINE

L = fs.laws


def plain(beta=2.5, **recovery):
    compartments = {"S": fs.Compartment(initial=0.95), "I": fs.Compartment(initial=0.05), "R": fs.Compartment()}
    transitions = [fs.Infection("S", "I", rate=beta), fs.Progression("I", "R", **recovery or {"rate": 1})]
    return fs.Model(fs.torus(LINE, 1, order=1), compartments, transitions, observe={"new": {"incidence": "S -> I"}})


pytestmark = pytest.mark.filterwarnings("ignore:the front")


@pytest.mark.parametrize("how", [{}, {"duration": stats.expon()}], ids=["markov", "memory"])
def test_the_peak_is_found_between_outputs(how):
    def slopes(_, state):
        return [-2.5 * state[0] * state[1], 2.5 * state[0] * state[1] - state[1]]

    exact = solve_ivp(slopes, (0, 6), [0.95, 0.05], events=lambda _, state: state[0] - 0.4, rtol=1e-10, atol=1e-12)
    peak = fs.fluctuate(fs.solve(plain(**how), [0, 3, 6]), 10_000).peak("I")
    assert peak.time == pytest.approx(exact.t_events[0][0], abs=3e-3)
    assert peak.height == pytest.approx(exact.y_events[0][0, 1], rel=3e-4)
    there = fs.fluctuate(fs.solve(plain(), exact.t_events[0]), 10_000)
    assert peak.height_std == pytest.approx(there.std("I")[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["I", "new"])
def test_peaks_vary_as_those_of_particles_do(name):
    model, times, size = plain(), np.arange(0, 3.5, 0.02), 5000
    peak = fs.fluctuate(fs.solve(model, np.arange(0, 4, 0.5)), size).peak(name)
    values = fs.simulate(model, times, population=size, runs=250, seed=1, workers=1).series[name]
    if name == "new":
        values = values.cumsum(axis=1)
        times, values = times[25:], values[:, 25:] - values[:, :-25]
    print(peak, times[values.argmax(axis=1)].mean(), times[values.argmax(axis=1)].std(), values.max(axis=1).std())
    assert times[values.argmax(axis=1)].std() == pytest.approx(peak.time_std, rel=0.15)
    assert values.max(axis=1).std() == pytest.approx(peak.height_std, rel=0.15)


def test_a_lockdown_pins_the_peak():
    model = fs.sir(fs.torus(LINE, 1), infection_rate="2.5*(t < 1.37)", recovery_rate=1, infected=0.01)
    noise = fs.fluctuate(fs.solve(model, range(5)), 10**6)
    exact, peak = fs.fluctuate(fs.solve(model, [1.37]), 10**6), noise.peak("I")
    assert (peak.time, peak.time_std) == pytest.approx((1.37, 0), abs=3e-3)
    assert (peak.height, peak.height_std) == pytest.approx((exact.limit.series["I"][0], exact.std("I")[0]), rel=3e-3)


def test_a_peak_may_be_a_jump():
    """The first cases all recover at time 1, and until then nobody does."""
    peak = fs.fluctuate(fs.solve(plain(duration=L.Fixed(1), beta=0.5), [0, 0.5, 1, 1.5]), 10**6).peak("I")
    assert (peak.time, peak.time_std) == pytest.approx((1, 0), abs=5e-3)
    assert peak.height == pytest.approx(1 / (1 + 19 * np.exp(-0.5)), rel=3e-3)


@pytest.mark.parametrize(("name", "until", "message"), [("I", 1, "Run for longer"), ("S", 6, "highest at 0")])
def test_what_has_no_peak_is_refused(name, until, message):
    with pytest.raises(fs.InputError, match=message):
        fs.fluctuate(fs.solve(plain(), [0, until]), 100).peak(name)
