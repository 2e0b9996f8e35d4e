"""`validate` on open populations, groups, head counts, travel and random rates, and with the leap engine."""

import numpy as np
import pytest

import femsir as fs
from tests.support import LINE, unstructured
from tests.support.validation import failed

KERNEL = fs.kernels.Gaussian(0.15)


def epidemic(*further, rate=2.5, first_cases=200, population=4000, moving=None, infection=None, **options):
    parts = {
        name: fs.Compartment(initial="(1 + 0.5*cos(2*pi*x))" if name == "S" else 0, **moving or {}) for name in "SIR"
    }
    transitions = [
        fs.Seed("S", "I", people=first_cases),
        fs.Infection("S", "I", rate=rate, **{"kernel": KERNEL} | (infection or {})),
        fs.Progression("I", "R", rate=1),
        *further,
    ]
    domain = options.pop("domain", None) or fs.torus(LINE, 8)
    return fs.Model(domain, parts, transitions, run=fs.Run(until=3, every=1, population=population), **options)


OPEN = [fs.Birth("S", rate=0.4), fs.Death(rate=0.2), fs.Arrival("I", people=100)]
MODELS = {
    "open": lambda: epidemic(*OPEN),
    "groups": lambda: epidemic(
        fs.Progression("*.young", "*.old", rate=0.3),
        groups={"young": 1, "old": 1},
        infection={"mixing": [[0.9, 0.3], [0.3, 0.5]]},
    ),
    "responsive": lambda: epidemic(
        fs.Progression("S", "R", rate="400/population()/(total('S') + 0.1)"), rate="3/(1 + 5*total('I'))"
    ),
    "settled": lambda: epidemic(moving={"diffusion": 0.01, "settled": True}),
    "duration": lambda: epidemic(*OPEN, fs.Death("R", duration=fs.laws.Gamma(1, shape=3))),
}


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("open", "free"),
        ("groups", "mesh"),
        ("responsive", "free"),
        ("settled", "mesh"),
        pytest.param("duration", "leap", marks=pytest.mark.slow),
    ],
)
def test_head_counts_are_scaled_with_the_population_so_that_every_check_agrees(name, engine):
    found = fs.validate(MODELS[name](), engine=engine, simulated=12_000, runs=24, seed=1)
    assert (found.verdict, found.engine, list(found.runs)) == ("agrees", engine, [1200, 4000, 12_000])
    assert {"mean", "spread", "response"} <= {comparison.check for comparison in found.comparisons}


def test_more_arrivals_in_the_particles_disagree():
    more = epidemic(*OPEN[:2], fs.Arrival("I", people=200))
    assert "mean" in failed(fs.validate(epidemic(*OPEN), particles=more, simulated=12_000, runs=8, seed=1))


@pytest.mark.parametrize(("factor", "verdict"), [(1, "too few individuals"), (1.05, "disagrees")])
def test_a_handful_of_first_cases_is_no_excuse_for_another_rate(factor, verdict):
    settings = {"first_cases": 3, "population": 3000}
    runs = fs.simulate(epidemic(rate=2.5 * factor, **settings), range(0, 10, 2), runs=3, seed=1)
    found = fs.validate(epidemic(**settings), particles=runs)
    assert (found.verdict, found.runs) == (verdict, {3000: 3})
    assert found.summary.startswith("3 first cases among 3,000") == (factor == 1)
    assert ("large-N mean" in failed(found)) == (factor != 1)


def test_the_leap_engine_is_given_a_population_that_is_large_enough():
    found = fs.validate(epidemic(first_cases=5, population=10**7), range(0, 20, 4), engine="leap", runs=24, seed=1)
    assert found.simulated >= found.least_population >= 8 * 10**7
    assert (found.verdict, failed(found)) == ("too few individuals", set())


def test_random_rates_are_0_in_every_view_even_if_the_given_runs_had_them():
    model = epidemic(rate="2.5*exp(weather)", random={"weather": fs.Random(sd=0.5)}, population=20_000, first_cases=999)
    runs = fs.simulate(model, engine="leap", runs=24, seed=1)
    assert runs.std("R")[-1] > 0.05
    found = fs.validate(model, particles=runs)
    assert (failed(found), found.too_few) == (set(), ())
    assert "spread" in {comparison.check for comparison in found.comparisons}


def test_travel_between_regions(tmp_path):
    table = tmp_path / "flows.csv"
    table.write_text("origin,destination,count\nwest,west,80\nwest,east,20\neast,west,40\neast,east,60\n")
    domain = unstructured(0.35, order=1)
    west = domain.origins[:, 0] < 0.5
    domain = domain.with_regions({"west": np.flatnonzero(west), "east": np.flatnonzero(~west)})
    model = epidemic(domain=domain, infection={"kernel": fs.flows(table)}, observe={"I in {region}": {"I": 1}})
    found = fs.validate(model, engine="mesh", simulated=12_000, runs=24, seed=1)
    assert found.verdict == "agrees"
    assert "district" in {comparison.check for comparison in found.comparisons}
