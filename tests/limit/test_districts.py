"""Districts that keep their people, travel between them, and diffusion that is settled, varies in time or is a form."""

import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot

import femsir as fs
from femsir.model.kernels import Flows
from tests.support import LINE, series_error
from tests.support.classical import TIMES, ode
from tests.support.regions import MESHES, region_totals
from tests.support.spread import assert_same_covariances
from tests.support.wandering import plain_diffusion

L = fs.laws
RECOVERIES = pytest.mark.parametrize("recovery", [{"rate": 1}, {"duration": L.Gamma(1, sd=0.5)}], ids=["rate", "stay"])
CITY = "(1 + 99*region('west'))"
BY_SIDE = {f"{name} {side}": {name: f"region('{side}')"} for name in "SI" for side in ("west", "east")}
pytestmark = pytest.mark.filterwarnings("ignore:the front")


def outbreak(domain, people, ill, recovery, observe=None, kernel=None, **motion):
    compartments = {
        "S": fs.Compartment(initial=f"{people}*(1 - {ill})", **motion),
        "I": fs.Compartment(initial=f"{people}*{ill}", **motion),
        "R": fs.Compartment(**motion),
    }
    transitions = [fs.Infection("S", "I", rate=2, kernel=kernel), fs.Progression("I", "R", **recovery)]
    return fs.Model(domain, compartments, transitions, observe=observe)


@RECOVERIES
@pytest.mark.parametrize("order", [1, 2])
def test_a_district_in_which_nobody_moves_is_well_mixed(order, recovery):
    model = outbreak(MESHES["segments"](order), CITY, "0.05*region('east')", recovery, BY_SIDE)
    noise = fs.fluctuate(fs.solve(model, [1, 4]), 101, start="fixed")
    alone = fs.fluctuate(fs.solve(outbreak(fs.torus(LINE, 1), 1, 0.05, recovery), [1, 4]), 1, start="fixed")
    assert 101 * noise.limit.series["S east"] == pytest.approx(alone.limit.series["S"], rel=1e-3)
    assert 101 * noise.std("S east") == pytest.approx(alone.std("S"), rel=0.01)
    assert not noise.limit.series["I west"].any()
    assert noise.std("I west") == pytest.approx(0, abs=1e-7)
    assert not noise.sample(2, seed=1).series["I west"].any()


def test_travel_gives_the_equations_of_the_patches():
    counts = np.array([[0.9, 0.1], [0.4, 0.6]])
    flows = Flows(["west", "west", "east", "east"], ["west", "east", "west", "east"], counts.ravel())
    model = outbreak(MESHES["triangles"](2), CITY, "0.05*region('east')", {"rate": 1}, BY_SIDE, flows)
    people = np.array([100, 1]) / 101

    def slopes(t, state):
        susceptible, ill = state.reshape(2, 2)
        infections = 2 * (counts.T @ ill) * susceptible / people
        return np.concatenate([-infections, infections - ill])

    exact = ode(slopes, np.concatenate([people * [1, 0.95], people * [0, 0.05]]), first_step=1e-6)
    limit = fs.solve(model, TIMES)
    for name, values in zip(BY_SIDE, exact, strict=True):
        assert series_error(limit.series[name], values) < 1e-4


@RECOVERIES
@pytest.mark.parametrize("order", [1, 2])
def test_settled_districts_keep_their_populations_while_an_outbreak_crosses(order, recovery):
    domain = MESHES["triangles"](order)
    model = outbreak(domain, CITY, "0.9*(x > 0.8)", recovery, BY_SIDE, diffusion=0.5, settled=True)
    limit = fs.solve(model, [0, 0.01, 1, 8])
    everyone = sum(limit.fields.values())
    for people in everyone:
        assert region_totals(domain, people) == pytest.approx(region_totals(domain, everyone[0]), rel=1e-10)
    assert limit.series["S west"][-1] < 0.7 * limit.series["S west"][0]
    assert order == 2 or min(field.min() for field in limit.fields.values()) >= 0


def test_paths_of_settled_people_at_order_two():
    model = outbreak(MESHES["segments"](2), CITY, "0.1*x", {"rate": 1}, BY_SIDE, diffusion=0.05, settled=True)
    assert_same_covariances(model, [0, 0.5, 1], "fixed", count=1024)


@pytest.mark.parametrize(
    ("diffusion", "integral"),
    [
        ("0.02*(1 - (0.4 < t < 1.3))", lambda t: 0.02 * (t - np.clip(t - 0.4, 0, 0.9))),
        ("0.02*(1 + sin(3*t))", lambda t: 0.02 * (t + (1 - np.cos(3 * t)) / 3)),
        ("0.02 - 0.018*(t > 0.4)*(x > -9)", lambda t: 0.02 * t - 0.018 * np.maximum(t - 0.4, 0)),
    ],
    ids=["lockdown", "smooth", "not separable"],
)
@pytest.mark.parametrize("memory", [False, True], ids=["markov", "memory"])
def test_a_diffusion_that_varies_in_time_spreads_by_its_integral(diffusion, integral, memory):
    people = fs.Compartment(
        initial="1 + 0.5*cos(2*pi*x)", diffusion=diffusion, infectivity="exp(-age)" if memory else 1
    )
    model = fs.Model(fs.torus(LINE, 12), {"U": people}, observe={"mode": {"U": "cos(2*pi*x)"}})
    noise = fs.fluctuate(fs.solve(model, [0.5, 1, 2]), 1, start="fixed")
    decay = np.exp(-4 * np.pi**2 * integral(noise.times))
    assert series_error(noise.limit.series["mode"], decay / 4) < 1e-3
    assert series_error(noise.std("mode"), np.sqrt((1 - decay**2) / 2)) < 0.01
    assert noise.sample(1024, seed=1).std("mode") == pytest.approx(np.sqrt((1 - decay**2) / 2), rel=0.1)


@pytest.mark.parametrize("recovery", [{"rate": 1}, {"duration": stats.expon()}], ids=["rate", "stay"])
def test_a_form_for_plain_diffusion_gives_the_built_in_results(recovery):
    results = []
    for motion in ({"diffusion": 0.03}, {"motion": plain_diffusion(0.03)}):
        noise = fs.fluctuate(fs.solve(outbreak(fs.box(LINE, 6), "(1 + x)", "0.1*x", recovery, **motion), [1]), 100)
        results.append([noise.limit.series["I"], noise.std("I"), *noise.sample(2, seed=1).series["I"]])
    assert np.allclose(*results, rtol=1e-6, atol=0)


@pytest.mark.parametrize("lives", [[], [fs.Death("U", duration=L.Fixed(5))]], ids=["markov", "memory"])
def test_a_form_that_loses_people_has_a_limit_and_no_error_bars(lives):
    leaking = skfem.BilinearForm(lambda u, v, _: dot(u.grad, v.grad) + 0.7 * u * v)
    limit = fs.solve(fs.Model(fs.box(LINE, 8), {"U": fs.Compartment(initial="x", motion=leaking)}, lives), [1, 2])
    assert limit.series["U"] == pytest.approx(np.exp(-0.7 * limit.times), rel=3e-4)
    with pytest.raises(fs.InputError, match="the fluctuations cannot use this form"):
        fs.fluctuate(limit, 100)


def test_many_observables_take_turns():
    observe = {f"mode {k}": {"U": f"cos({k}*pi*x)"} for k in range(1, 30)}
    model = fs.Model(fs.box(LINE, 128), {"U": fs.Compartment(initial=1, diffusion=1e-3)}, observe=observe)
    noise = fs.fluctuate(fs.solve(model, [0, 1]), 1)
    assert noise.std("mode 3") == pytest.approx(0.5**0.5, rel=5e-3)
    assert list(noise.series) == list(model.observables)
    assert np.array([noise.series[name] for name in observe]) == pytest.approx(0.5**0.5, rel=5e-3)
