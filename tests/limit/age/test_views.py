"""Models with memory in all three views, against Markov twins and exact laws."""

import numpy as np
import pytest
from scipy import special, stats

import femsir as fs
from tests.support import (
    HOLED,
    LINE,
    example,
    fit,
    head_counts,
    series_error,
    unstructured,
)
from tests.support.classical import FLAT, well_mixed

K, L = fs.kernels, fs.laws


both_engines = pytest.mark.parametrize("engine", ["free", "mesh"])


pytestmark = pytest.mark.filterwarnings("ignore:.*kernel is too narrow")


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
