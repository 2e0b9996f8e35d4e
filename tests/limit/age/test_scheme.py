"""The limit with durations of any law, and infectivity that depends on age and traits."""

import numpy as np
import pytest
from scipy import stats

import femsir as fs
from femsir.limit.age import richardson
from femsir.limit.system import System
from tests.support import (
    reference,
    series_error,
    slope,
    solved,
)
from tests.support.classical import FLAT, well_mixed

K, L = fs.kernels, fs.laws


LAWS = [
    L.Fixed(1),
    L.Exponential(1),
    L.Gamma(1, sd=0.5),
    L.Gamma(1, shape=0.5),
    L.Lognormal(1, 1),
    L.Weibull(1, 0.4),
    L.Uniform(0.3, 1.7),
    L.Empirical([0.37, 0.9, 1.73]),
    stats.pareto(4, scale=3 / 4),
]


pytestmark = pytest.mark.filterwarnings("ignore:.*kernel is too narrow")


@pytest.mark.parametrize("name", ["grid_infectivity", "still_box", "seir_stages"])
def test_reference_limits(name):
    limit = solved(name).limit
    error = max(series_error(limit.series[key], values) for key, values in reference(name)["limit"].items())
    print(name, error)
    assert error < 1e-3
    assert np.abs(sum(limit.series[c] for c in limit.fields) - 1).max() < 1e-12


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_the_final_size_depends_on_the_mean_alone(law):
    final = fs.solve(well_mixed(law), [40]).series["S"][0]
    print(law, final)
    assert final == pytest.approx(0.199796, rel=3e-4)  # the error that the default tolerance aims for


def renewal(mean_infectivity, rate, times, infected=0.01):
    """The well-mixed susceptible share, from log S = log S₀ − rate · ∫ Λ(t − s) (−dS(s)), on a very fine grid."""
    step = 1e-3
    ages = np.arange(round(times[-1] / step) + 1) * step
    exposure = np.append(0, np.cumsum(mean_infectivity(ages[:-1] + step / 2))) * step
    middles, susceptible = (exposure[1:] + exposure[:-1]) / 2, np.full(len(ages), 1 - infected)
    for k in range(1, len(ages)):
        susceptible[k] = susceptible[k - 1]
        for _ in range(2):
            force = infected * exposure[k] - np.diff(susceptible[: k + 1]) @ middles[k - 1 :: -1]
            susceptible[k] = (1 - infected) * np.exp(-rate * force)
    return np.interp(times, ages, susceptible)


@pytest.mark.parametrize(
    ("law", "survival"),
    [
        (L.Fixed(1), lambda a: 1.0 * (a < 1)),
        (L.Lognormal(1, 0.5), stats.lognorm(np.sqrt(np.log(1.25)), scale=1.25**-0.5).sf),
    ],
    ids=["fixed", "lognormal"],
)
def test_the_scheme_is_of_second_order_before_extrapolation(law, survival):
    model, times, steps = well_mixed(law), np.arange(7.0), (1 / 16, 1 / 32, 1 / 64)
    system, exact = System(model.compiled, times, 1e-8), renewal(survival, 2, times)
    errors = [series_error(richardson.outputs_at_step(system, times, step)[0].array[:, 0, 0], exact) for step in steps]
    print(law, slope(steps, errors))
    assert slope(steps, errors) == pytest.approx(2, abs=0.15)
    assert series_error(fs.solve(model, times).series["S"], exact) < 2e-4


@pytest.mark.parametrize(
    ("law", "case", "mean"),
    [
        (L.Fixed(np.pi / 3), {}, lambda a: 1.0 * (a < np.pi / 3)),
        (L.Empirical([0.371, 1.93]), {}, lambda a: 0.5 * (a < 0.371) + 0.5 * (a < 1.93)),
        (L.Gamma(1, shape=0.3), {}, stats.gamma(0.3, scale=1 / 0.3).sf),
        (stats.lomax(1.5, scale=0.5), {}, lambda a: (1 + 2 * a) ** -1.5),
        (L.Fixed(2), {"infectivity": "1.5*(age > 0.437)*(age < 1.21)"}, lambda a: 1.5 * (a > 0.437) * (a < 1.21)),
        (L.Exponential(1), {"infectivity": "2*(age > duration/2)"}, lambda a: 2 * (np.exp(-a) - np.exp(-2 * a))),
        (
            L.Exponential(2),
            {"infectivity": lambda age, onset: age > onset, "traits": {"onset": L.Uniform(0, 1)}},
            lambda a: np.minimum(a, 1) * np.exp(-a / 2),
        ),
    ],
    ids=["odd", "atoms", "singular", "heavy", "window", "late half", "onset"],
)
def test_rough_laws_at_odd_times_against_the_renewal_equation(law, case, mean):
    times = np.array([0.1, 1.234, 2 * np.e, 7])
    limit, exact = fs.solve(well_mixed(law, **case), times), renewal(mean, 2, times)
    print(limit.steps, series_error(1 - limit.series["S"], 1 - exact))
    assert series_error(1 - limit.series["S"], 1 - exact) < 1e-3


def test_initial_members_leave_exactly_when_their_time_is_up():
    model, times = well_mixed(L.Fixed(1), rate=0, infected=0.3, kernel=FLAT, infectivity="age"), [0, 0.5, 0.999, 1, 2]
    noise = fs.fluctuate(fs.solve(model, times), 1, start="fixed")
    views = [
        noise.limit.series,
        *(fs.simulate(model, times, population=10, start="fixed", engine=e).series for e in ("free", "mesh")),
    ]
    for series in views:
        assert series["I"].ravel() == pytest.approx([0.3, 0.3, 0.3, 0, 0], abs=1e-9)
        assert series["F"].ravel() == pytest.approx([0, 0.15, 0.2997, 0, 0], abs=1e-9)
    assert noise.std("I") == pytest.approx(0, abs=1e-5)
    assert noise.limit.to_pyvista(0.5)["infectivity"] == pytest.approx(0.15)


@pytest.mark.parametrize(("law", "growth"), [(L.Gamma(1, sd=0.5), 1), (L.Lognormal(1, 3), 1.3)], ids=repr)
def test_the_cohorts_kept_depend_on_the_illness_and_not_on_the_run(law, growth):
    model = well_mixed(law)
    ticks = richardson.scheme_for(System(model.compiled, np.array([200.0]), 1e-3), 0.25, 800).run(None, 800)
    counts = [tick.aged.cohorts[0].fields.shape[1] for tick in ticks]
    assert max(counts) <= growth * max(counts[:80]) < 60
