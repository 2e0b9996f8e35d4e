"""Runs of the open and the age-structured references have their means and their spreads."""

import numpy as np
import pytest

import femsir as fs
from tests.support import example, reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*too narrow")]
RUNS = 150


def check(runs, means, deviations):
    """`deviations` are √N times the standard deviations."""
    for name, values in runs.series.items():
        spread = np.array(deviations[name])[1:] / np.sqrt(runs.population)
        ratios = runs.std(name)[1:] / spread
        gaps = (values.mean(axis=0) - means[name])[1:] / spread
        print(name, "std ratios", ratios.round(2), "gaps in std", gaps.round(2))
        # Four standard errors. The means also have their O(1/N) lag, and the error of the order-1 mesh.
        assert ratios == pytest.approx(1, abs=4 / np.sqrt(2 * RUNS))
        assert np.abs(gaps).max() < 4 / np.sqrt(RUNS) + 0.3


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("endemic", {"domain.cells": 20, "run.population": 10_000, "parameters.imports": 2.0}),
        ("rabies", {"domain.cells": 32, "run.population": 100_000}),
    ],
)
def test_runs_have_the_spread_of_the_reference(name, overrides):
    model = fs.load(example(name), overrides)
    runs = fs.simulate(model, runs=RUNS, seed=1, engine="mesh")
    lattice_limit = fs.solve(fs.Model.of(model.compiled.at_order(1)))
    check(runs, lattice_limit.series, reference(name)["std_times_sqrt_population"])


def test_three_ages_have_the_spread_of_the_fluctuations():
    """The reference's five first cases are too few for a Gaussian law, at any N that an exact engine can run."""
    overrides = {"domain.cells": 10, "run.population": 40_000, "parameters.doses": 300, "seed.people": 400}
    model = fs.load(example("three_ages"), overrides)
    noise = fs.fluctuate(fs.solve(fs.Model.of(model.compiled.at_order(1))))
    deviations = {name: noise.std(name) * np.sqrt(noise.population) for name in model.observables}
    check(fs.simulate(model, runs=RUNS, seed=1, engine="mesh"), noise.limit.series, deviations)
