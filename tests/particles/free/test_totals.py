"""Rates that read totals, among free individuals."""

import numpy as np
import pytest
from scipy import integrate, stats

import femsir as fs
from femsir.particles.free.refusals import suits
from tests.support import LINE, fit, head_counts, z_scores


def decay(rate, diffusion=0.0, **observe):
    compartments = {"A": fs.Compartment(initial=1, diffusion=diffusion), "B": fs.Compartment()}
    transitions = [fs.Progression("A", "B", rate=rate, name="gone")]
    return fs.Model(fs.box(LINE, 40), compartments, transitions, observe=observe)


def law_of_those_left(population, rate, until):
    """The master equation of a pure death process, whose rate is a function of time and of the share that is left."""
    left = np.arange(population + 1)

    def change(time, law):
        flux = np.append(0, left[1:] * rate(time, left[1:] / population) * law[1:])
        return np.append(flux[1:], 0) - flux

    law = integrate.solve_ivp(change, (0, until), np.eye(population + 1)[-1], rtol=1e-9, atol=1e-12).y[:, -1]
    return np.maximum(law, 0) / np.maximum(law, 0).sum()


RATES = {
    "0.5/total('A')": lambda t, a: 0.5 / a,
    "where(total('gone') < 0.49, 3, 0.4)": lambda t, a: np.where(a > 0.51, 3, 0.4),
    "exp(4*sin(6*t)*total('B'))": lambda t, a: np.exp(4 * np.sin(6 * t) * (1 - a)),
}


@pytest.mark.parametrize("rate", RATES)
def test_a_rate_that_reads_a_total_follows_the_master_equation(rate):
    model = decay(rate, gone={"cumulative": "gone"})
    found = head_counts(fs.simulate(model, [1], population=40, runs=500, seed=1, engine="free", workers=1), "A")
    assert fit(found, law_of_those_left(40, RATES[rate], 1)) > 0.001
    assert fit(found, law_of_those_left(40, lambda t, a: 1.15 * RATES[rate](t, a), 1)) < 1e-4


@pytest.mark.parametrize(
    ("diffusion", "west"),
    [(0, {"A": "1 - 2*x"}), (0.1, {"A": "0.3*(1 - x)"}), (0.1, {"cumulative": {"gone": "x - 0.3"}})],
)
def test_a_total_may_weigh_people_or_events_by_their_place(diffusion, west):
    def model(caution):
        return decay(f"3*x*exp(-{caution}*total('west'))", diffusion, west=west)

    runs = fs.simulate(model(10), [0.5, 1], population=500, runs=60, seed=2, engine="free", workers=1)
    right, wrong = (np.abs(z_scores(runs.series["A"], fs.solve(model(c), [0.5, 1]).series["A"])).max() for c in (10, 7))
    assert right < stats.t.isf(0.001 / 4, 59) < wrong


def test_a_total_of_moving_people_is_left_to_the_mesh_engine_by_default():
    model = decay("total('west')", 0.1, west={"A": "x < 0.5"})
    assert not suits(model.compiled)
    with pytest.warns(fs.FemsirWarning, match='N². engine = "mesh"'):
        fs.simulate(model, [0], population=100_000, engine="free")
    with pytest.raises(fs.InputError, match=r'too steeply.*engine = "mesh"'):
        fs.simulate(decay("exp(-30*total('west'))", 0.1, west={"A": "1 - 2*x"}), [1], population=20, engine="free")


@pytest.mark.parametrize(
    ("rate", "remedy"),
    [
        ("1 - 2*total('B') + 0.001", "max"),
        ("x + 0.1 - total('B')", "max"),
        ("1/total('B')", "divisors"),
        ("sqrt(0.505 - total('B'))", "divisors"),
    ],
)
def test_a_rate_that_becomes_negative_or_undefined_is_an_error(rate, remedy):
    with pytest.raises(fs.InputError, match=rf"progression\[0\].rate: the value reaches .*{remedy}"):
        fs.simulate(decay(rate), [1e5], population=100, seed=3, engine="free")
