"""Durations of any law, and infectivity that depends on age and traits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import femsir as fs
from femsir.adjoint import checkpoints as retracing
from femsir.limit.age import richardson as refinement
from femsir.limit.age.ageing import Ageing
from femsir.limit.system import System
from tests.support import (
    HOLED,
    LINE,
    example,
    fit,
    head_counts,
    reference,
    series_error,
    slope,
    solved,
    unstructured,
)

K, L = fs.kernels, fs.laws
both_engines = pytest.mark.parametrize("engine", ["free", "mesh"])
FLAT = K.Expression(1)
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


def well_mixed(duration, rate=2, infected=0.01, kernel=None, **case):
    return fs.Model(
        fs.torus(LINE, 1, order=1),
        {
            "S": fs.Compartment(initial=1 - infected),
            "I": fs.Compartment(initial=infected, **case),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=rate, kernel=kernel), fs.Progression("I", "R", duration=duration)],
        observe={"F": {"infectivity": {"I": 1}}},
    )


pytestmark = pytest.mark.filterwarnings("ignore:.*kernel is too narrow")


@pytest.mark.parametrize("name", ["grid_infectivity", "still_box", "seir_stages"])
def test_reference_limits(name):
    limit = solved(name).limit
    error = max(series_error(limit.series[key], values) for key, values in reference(name)["limit"].items())
    print(name, error)
    assert error < 1e-3
    assert np.abs(sum(limit.series[c] for c in limit.fields) - 1).max() < 1e-12


@pytest.mark.parametrize("cells", [16, pytest.param(48, marks=pytest.mark.slow)])
def test_reference_deviations(cells):
    noise = fs.fluctuate(fs.solve(fs.load(example("seir_stages"), {"domain.cells": cells})), 1)
    exact = reference("seir_stages")["std_times_sqrt_population"]
    error = max(series_error(noise.std(key), values) for key, values in exact.items())
    limits = reference("seir_stages")["limit"].items()
    assert max(series_error(noise.limit.series[key], values) for key, values in limits) < 1e-3
    print(cells, error)
    assert error < 0.01


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_the_final_size_depends_on_the_mean_alone(law):
    final = fs.solve(well_mixed(law), [40]).series["S"][0]
    print(law, final)
    assert final == pytest.approx(0.199796, rel=3e-4)  # the error that the default tolerance aims for


@pytest.mark.parametrize(("law", "exact"), [(L.Fixed(1), 0.6651), (L.Gamma(1, sd=0.5), 0.7287)], ids=repr)
def test_the_final_size_has_its_classical_deviation(law, exact):
    deviation = fs.fluctuate(fs.solve(well_mixed(law), [24]), 1, start="fixed").std("S", time=24)
    print(law, deviation)
    assert deviation == pytest.approx(exact, rel=0.01)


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
    system, exact = System(model, times, 1e-8), renewal(survival, 2, times)
    errors = [
        series_error(refinement.outputs_at_step(model, system, times, np.zeros(3), False, step).array[:, 0, 0], exact)
        for step in steps
    ]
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


def test_drawing_marks_adds_their_variance():
    model = well_mixed(L.Uniform(0, 2), rate=0, infected=1, infectivity="h*age", traits={"h": L.Gamma(1, sd=2)})
    noise = fs.fluctuate(fs.solve(model, [0.5, 1, 1.5]), 1, start="fixed")
    alive = 1 - noise.times / 2
    assert noise.std("I") == pytest.approx(np.sqrt(alive * (1 - alive)), rel=1e-3)
    assert noise.std("F") == pytest.approx(noise.times * np.sqrt(5 * alive - alive**2), rel=2e-3)
    assert noise.covariance("I", "F") == pytest.approx(noise.times * alive * (1 - alive), rel=2e-3)


def twins(domain, kernel, normalise, exponent):
    """One process twice: with memory, and with its Erlang stays and its exponential trait as Markov stages.

    It has a loop, death during illness, a lockdown, and infection out of a compartment with memory.
    """
    contact = {"kernel": kernel, "normalise": normalise, "exponent": exponent}
    healthy, ill, immune = ({"diffusion": d} for d in (0.02, 0.004, 0.01))
    rate, death, seed = "(2.5 + x)*(1 - 0.6*(1.3 < t < 2.1))", "0.4*x", "0.2*exp(-8*x)"
    aged = fs.Model(
        domain,
        {
            "S": fs.Compartment(initial="1 + x", **healthy),
            "I": fs.Compartment(
                initial=seed, infectivity="2*(age < calm) + 0.5*(age >= calm)", traits={"calm": L.Exponential(1)}, **ill
            ),
            "R": fs.Compartment(initial=0.3, **immune),
            "D": fs.Compartment(),
        },
        [
            fs.Infection("S", "I", rate=rate, **contact),
            fs.Infection("R", "I", rate=0.7, **contact),
            fs.Progression("I", "R", duration=L.Gamma(1, shape=1)),
            fs.Progression("I", "D", rate=death),
            fs.Progression("R", "S", duration=L.Gamma(2, shape=2)),
        ],
        observe={"ill": {"I": "x"}, "immune": {"R": 1}, "F": {"infectivity": {"I": "1 - x"}, "S": 0.2}},
    )
    staged = fs.Model(
        domain,
        {
            "S": aged.compartments["S"],
            "A": fs.Compartment(initial=seed, infectivity=2, **ill),
            "B": fs.Compartment(infectivity=0.5, **ill),
            "R": aged.compartments["R"],
            "Q": fs.Compartment(**immune),
            "D": fs.Compartment(),
        },
        [
            *(fs.Infection(c, "A", by=["A", "B"], rate=r, **contact) for c, r in [("S", rate), ("R", 0.7), ("Q", 0.7)]),
            *(fs.Progression(a, b, rate=1) for a, b in ["AB", "AR", "BR", "RQ", "QS"]),
            *(fs.Progression(c, "D", rate=death) for c in "AB"),
        ],
        observe={
            "ill": {"A": "x", "B": "x"},
            "immune": {"R": 1, "Q": 1},
            "F": {"infectivity": {"A": "1 - x", "B": "1 - x"}, "S": 0.2},
        },
    )
    return aged, staged


SHARED = ("S", "D", "ill", "immune", "F")


@pytest.mark.parametrize(
    ("make", "kernel", "normalise", "exponent", "start"),
    [
        (lambda: fs.box(LINE, 12), K.Gaussian(0.15), "source", 0.6, "fixed"),
        (lambda: unstructured(0.25, 1, HOLED), None, "target", 1, "random"),
    ],
    ids=["line", "triangles"],
)
@pytest.mark.filterwarnings("ignore:the front")
def test_memory_agrees_with_equivalent_markov_stages(make, kernel, normalise, exponent, start):
    models = twins(make(), kernel, normalise, exponent)
    aged, staged = (fs.fluctuate(fs.solve(model, range(4)), 1, start=start) for model in models)
    for name in SHARED:
        print(
            name,
            series_error(aged.limit.series[name], staged.limit.series[name]),
            series_error(aged.std(name), staged.std(name)),
        )
        assert series_error(aged.limit.series[name], staged.limit.series[name]) < 1e-3
        assert series_error(aged.std(name), staged.std(name)) < 0.01
    assert np.abs(sum(aged.limit.series[c] for c in "SIRD") - 1).max() < 1e-12
    assert aged.limit.model.domain.order == 2 or min(u.min() for u in aged.limit.fields.values()) >= 0


@pytest.mark.parametrize(
    ("engine", "kernel", "normalise"),
    [("free", K.Gaussian(0.15), "source"), ("mesh", K.Gaussian(0.15), "source"), ("mesh", None, "none")],
)
@pytest.mark.filterwarnings("ignore:the front")
def test_particles_with_memory_have_the_law_of_their_markov_stages(engine, kernel, normalise):
    """At N = 300 this includes every finite-N effect."""
    aged, staged = twins(fs.box(LINE, 8), kernel, normalise, 0.6)
    waning = [*aged.transitions[:-1], fs.Progression("R", "S", rate=0.5)]
    wrong = fs.Model(aged.domain, aged.compartments, waning, observe={"immune": {"R": 1}})
    ours, exact, other = (
        fs.simulate(model, [1, 3], population=300, runs=300, seed=k, engine=engine, workers=1).series
        for k, model in enumerate((aged, staged, wrong))
    )

    def agreement(first, name):
        return stats.ks_2samp(first[name].round(9), exact[name].round(9), method="asymp").pvalue.min()

    assert min(agreement(ours, name) for name in SHARED) > 0.001 > 1000 * agreement(other, "immune")


@both_engines
def test_an_exponential_duration_is_a_rate_in_all_three_views(engine):
    results = []
    for how in ({"rate": 2}, {"duration": {"law": "exponential", "mean": 0.5}}):
        overrides = {"domain.cells": 16, "run.until": 2, "progression": [{"from": "I", "to": "R", **how}]}
        noise = fs.fluctuate(fs.solve(fs.load(example("brownian_torus"), overrides)))
        runs = fs.simulate(noise.limit.model, population=2000, seed=1, engine=engine)
        results.append([noise.limit.series["I"], noise.std("I"), runs.mean("I")])
    assert np.array_equal(*results)


def final_size_law(transform, susceptible=9, pair_rate=0.2):
    """Ball's triangular equations, for one first case. `transform` is that of a case's total infectivity."""
    sizes = np.arange(susceptible + 1)
    escapes = transform(pair_rate * (susceptible - sizes))[:, None] ** (sizes + 1)
    return np.linalg.solve(
        special.comb(susceptible - sizes, sizes[:, None] - sizes) / escapes, special.comb(susceptible, sizes)
    )


@both_engines
@pytest.mark.parametrize(
    ("law", "case", "transform"),
    [
        (L.Fixed(1), {}, lambda s: np.exp(-s)),
        (L.Gamma(1, shape=3), {"infectivity": "6*age/duration*(1 - age/duration)"}, lambda s: (1 + s / 3) ** -3),
        (
            L.Fixed(2),
            {"infectivity": "h*10*(0.7 < age < 0.8)", "traits": {"h": L.Gamma(1, shape=0.5)}},
            lambda s: (1 + 2 * s) ** -0.5,
        ),
    ],
    ids=["fixed", "curve", "spike"],
)
def test_the_final_size_of_ten_follows_its_exact_law(engine, law, case, transform):
    model = well_mixed(law, infected=0.1, kernel=FLAT, **case)
    runs = fs.simulate(model, [50], population=10, runs=1200, seed=3, start="fixed-counts", engine=engine, workers=1)
    assert fit(9 - head_counts(runs, "S"), final_size_law(transform)) > 0.001
    assert fit(9 - head_counts(runs, "S"), final_size_law(lambda s: 1 / (1 + s))) < 1e-3


def test_superspreading_keeps_the_limit_and_widens_the_error_bars():
    def build(**case):
        model = well_mixed(L.Gamma(1, sd=0.5), infected=0.05, kernel=FLAT, **case)
        return fs.fluctuate(fs.solve(model, [1, 2, 3]), 10_000, start="fixed")

    plain, spreading = build(), build(infectivity="h", traits={"h": L.Gamma(1, sd=2)})
    runs = fs.simulate(spreading.limit.model, [1, 2, 3], population=10_000, runs=400, seed=4, start="fixed")
    print(
        series_error(spreading.limit.series["S"], plain.limit.series["S"]),
        spreading.std("S") / plain.std("S"),
        runs.std("S") / spreading.std("S"),
    )
    assert series_error(spreading.limit.series["S"], plain.limit.series["S"]) < 2e-4
    assert (spreading.std("S") > 1.5 * plain.std("S")).all()
    for name in ("S", "I", "F"):
        assert runs.std(name) == pytest.approx(spreading.std(name), rel=3.5 / np.sqrt(800))


@both_engines
def test_a_seed_gives_the_same_runs_with_any_number_of_workers(engine):
    model = fs.load(example("still_box"), {"domain.cells": [25, 15]})
    one, two = (fs.simulate(model, population=400, runs=4, seed=1, engine=engine, workers=k) for k in (1, 2))
    assert np.array_equal(one.series["centre"], two.series["centre"])


@pytest.mark.parametrize(("law", "growth"), [(L.Gamma(1, sd=0.5), 1), (L.Lognormal(1, 3), 1.3)], ids=repr)
def test_the_cohorts_kept_depend_on_the_illness_and_not_on_the_run(law, growth):
    model = well_mixed(law)
    ticks = Ageing(model, System(model, np.array([200.0]), 1e-3), 0.25, 800).run(None, 0, 800)
    counts = [tick.aged.cohorts[0].fields.shape[1] for tick in ticks]
    assert max(counts) <= growth * max(counts[:80]) < 60


def test_checkpoints_do_not_change_the_error_bars(monkeypatch):
    limit = fs.solve(well_mixed(L.Uniform(0.5, 1.5)), [4])
    whole = fs.fluctuate(limit, 1).std("I", time=4)
    monkeypatch.setattr(retracing, "_SPARE_MEMORY", 0)
    assert fs.fluctuate(limit, 1).std("I", time=4) == pytest.approx(whole, rel=1e-9)


@given(st.sampled_from([L.Gamma, L.Lognormal, L.Weibull]), st.floats(0.1, 10), st.floats(0.05, 2))
def test_laws_have_the_mean_and_deviation_asked_for(kind, mean, variation):
    values, weights = well_mixed(kind(mean, sd=mean * variation))._stays[0].duration.rule
    assert weights @ values == pytest.approx(mean, rel=1e-5)
    assert np.sqrt(weights @ (values - mean) ** 2) == pytest.approx(mean * variation, rel=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"compartments.I.infectivity": "1 - age"}, r"I\.infectivity: the value is -.* at age = "),
        ({"compartments.I.infectivity": -1}, "cannot be negative"),
        ({"compartments.I.infectivity": "1/sqrt(age)"}, "unbounded near age 0"),
        ({"compartments.I.infectivity": "abs(log(age))"}, "unbounded near age 0"),
        ({"compartments.I.infectivity": "1/(duration - age)"}, "unbounded near age"),
        ({"compartments.I.infectivity": "1/abs(age - 0.3)"}, r"age (= )?0\.3"),
        ({"compartments.S.infectivity": "sqrt(age)"}, "grows without bound"),
        ({"compartments.S.infectivity": "age/duration"}, "no progression out of S"),
        ({"compartments.I.infectivity": "x"}, "unknown name 'x'"),
        ({"compartments.I.traits": {"age": {"law": "fixed", "value": 1}}}, "already has a meaning"),
        ({"compartments.I.traits": {"h": 1}}, r"traits\.h: expected a law"),
        ({"progression.duration": {"law": "uniform", "low": -1, "high": 2}}, "mass below zero"),
        ({"progression.duration": {"law": "empirical", "values": [1, -2]}}, "mass below zero"),
        ({"progression.duration": {"law": "empirical", "values": []}}, "list of numbers"),
        ({"progression.duration": {"law": "fixed", "value": 0}}, "always zero"),
        ({"progression.duration": {"law": "fixed", "value": 1e-9}}, "use a rate"),
        ({"progression.duration.law": "gama"}, "Did you mean 'gamma'"),
        ({"progression.duration.shape": 2}, "either sd or shape"),
        ({"progression.duration.sd": 0}, "must be positive"),
        ({"progression.rate": 1}, "either a rate or a duration"),
        (
            {"progression": [{"from": "I", "to": to, "duration": {"law": "fixed", "value": 1}} for to in "RS"]},
            "Only rates can compete",
        ),
        ({"observe.F": {"infectivity": {"J": 1}}}, "unknown compartment 'J'"),
    ],
)
def test_bad_laws_and_infectivities_are_refused(overrides, message):
    with pytest.raises(fs.InputError, match=message):
        fs.solve(fs.load(example("still_box"), {"domain.cells": 4} | overrides))


@pytest.mark.parametrize("law", [stats.norm(5, 1), stats.gamma, stats.gamma(-1), 2.0])
def test_other_things_are_no_durations(law):
    with pytest.raises(fs.InputError, match=r"progression\[0\]\.duration: "):
        well_mixed(law)


@pytest.mark.parametrize(
    "text", ["exp(age)", "exp(-log(age)**2)/age", "age**0.1", "h*(age < 0.01)", "(1 - age/duration)**0.5"]
)
def test_bounded_infectivities_are_accepted(text):
    assert well_mixed(L.Gamma(1, sd=0.5), infectivity=text, traits={"h": L.Lognormal(1, 5)})._rows == 4
