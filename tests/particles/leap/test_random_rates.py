"""Random fields have their stated covariance, and the rates that name them follow them."""

import numpy as np
import pytest

import femsir as fs
from tests.support import z_scores
from tests.support.leaping import SEED, started, strip


def exposed_to(field, cells=6, rate="0.1*exp(weather)"):
    compartments = {"A": fs.Compartment(initial=1), "B": fs.Compartment()}
    return fs.Model(strip(cells), compartments, [fs.Progression("A", "B", rate=rate)], random={"weather": field})


def fields_at_two_times(field, places, cells=6):
    """At the nodes nearest to some places, at the times 0 and 1, each as (run, place)."""
    model = exposed_to(field, cells)
    nodes = np.abs(model.domain.sample_points - places).argmin(axis=0)
    stepper, state = started(model, 1000, until=8, runs=3000)
    early = state.random_fields[0][:, nodes]
    stepper.advance(state, 1)
    return early, state.random_fields[0][:, nodes]


def test_the_covariance_is_exponential_in_time_and_matern_in_space():
    early, late = fields_at_two_times(fs.Random(sd=0.5, in_time=2, in_space=0.8), [0, 1.1, 1.5, 1.9], cells=60)
    coast, west, centre, east = late.T
    products = np.stack(
        [coast**2, early[:, 2] ** 2, centre**2, centre * early[:, 2], centre * west, west * east], axis=1
    )
    scaled = 3.4616 / 2  # at half the range
    exact = 0.25 * np.array([1, 1, 1, np.exp(-1 / 2), (1 + scaled) * np.exp(-scaled), 0.14])
    assert np.abs(z_scores(products, exact)).max() < 4
    assert np.abs(z_scores(products, exact + 0.05)).min() > 4


def test_regions_are_level_and_independent():
    early, late = fields_at_two_times(fs.Random(sd=2, in_space="region"), [0, 0.5, 1.5])
    assert np.array_equal(early, late)
    assert late[:, 0] == pytest.approx(late[:, 1])
    assert np.abs(z_scores(late * late[:, :1], [4, 4, 0])).max() < 4


def test_a_field_without_a_range_is_level():
    early, late = fields_at_two_times(fs.Random(sd=1, in_time=1), [0, 3])
    assert np.array_equal(late[:, 0], late[:, 1])
    assert abs(z_scores(early[:, 0] * late[:, 0], np.exp(-1))) < 4


def test_a_hazard_integrates_its_field():
    """With so many people, −log A is the integral of the rate, which is Gaussian with a known variance."""
    model = exposed_to(fs.Random(sd=0.1, in_time=0.5), rate="1 + weather")
    runs = fs.simulate(model, [2], population=10**12, runs=3000, seed=SEED, engine="leap", workers=1)
    deviations = -np.log(runs.series["A"][:, 0]) - 2
    variance = 2 * 0.1**2 * 0.5 * (2 - 0.5 * (1 - np.exp(-4)))
    assert np.abs(z_scores(np.stack([deviations, deviations**2], axis=1), [0, variance])).max() < 4


def test_a_rate_that_its_field_makes_negative_is_refused():
    model = exposed_to(fs.Random(sd=1), rate="0.1 + weather")
    with pytest.raises(fs.InputError, match=r"progression\[0\].rate: the value is -.* max\(0, ...\)"):
        fs.simulate(model, [1], population=100, runs=50, seed=SEED, engine="leap", workers=1)
