"""Binomial and Poisson draws against their exact laws."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from femsir.particles.leap import samplers
from femsir.runtime.random_numbers import generator, take_over
from tests.support import fit

SEED = 1
DRAWS = 200_000


def one_stream():
    return np.array([take_over(generator(SEED, 0))])


def binomials(trials, probability, size=DRAWS):
    members = np.full((1, 1, size), trials)
    removed = np.zeros_like(members)
    samplers.remove_at_random(members, np.full((1, 1, 1), probability), one_stream(), removed)
    assert (members + removed == trials).all()
    return removed.ravel()


@pytest.mark.parametrize(
    ("trials", "probability"), [(1, 0.3), (7, 0.8), (39, 0.5), (41, 0.5), (1000, 0.0102), (300, 0.9), (10**12, 3e-12)]
)
def test_binomial_draws_have_their_law(trials, probability):
    counts = binomials(trials, probability)
    values = np.arange(min(trials, 400) + 1)
    assert fit(counts, stats.binom.pmf(values, trials, probability)) > 1e-4
    assert fit(counts, stats.binom.pmf(values, trials, 1.04 * probability)) < 1e-6


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 150.0])
def test_poisson_draws_have_their_law(mean):
    counts = np.empty((1, DRAWS), np.int64)
    samplers.fill_poisson(np.full(counts.shape, mean), one_stream(), counts)
    assert fit(counts[0], stats.poisson.pmf(np.arange(400), mean)) > 1e-4
    assert fit(counts[0], stats.poisson.pmf(np.arange(400), 1.04 * mean)) < 1e-6


@pytest.mark.parametrize(("trials", "probability"), [(40, 0.5), (63, 0.2), (10**6, 1.001e-5), (10**9, 0.3)])
def test_the_expansion_is_as_accurate_as_stated(trials, probability):
    levels = (np.arange(20_000) + 0.5) / 20_000
    quantile = samplers._expanded_quantile.py_func
    counts = np.array([quantile(trials * probability, probability, score) for score in special.ndtri(levels)])
    law = stats.binom(trials, probability)
    assert (levels - law.cdf(counts)).max() < 5e-4
    assert (law.cdf(counts - 1) - levels).max() < 5e-4


@given(st.integers(0, 2**53), st.floats(0, 1))
def test_draws_stay_between_none_and_all(trials, probability):
    counts = binomials(trials, probability, size=50)
    assert 0 <= counts.min() <= counts.max() <= trials
    assert abs(counts.mean() - trials * probability) < 2 + np.sqrt(trials * probability) + 1e-15 * trials


@numba.njit
def exchanges(stream, here, there, nets):
    for k in range(len(nets)):
        nets[k] = samplers.exchange(stream, here, 0.1, there, 0.25)[0]


@pytest.mark.parametrize(("here", "there"), [(20, 30), (60, 30), (0, 70)])
def test_an_exchange_is_the_difference_of_two_binomials(here, there):
    nets = np.empty(DRAWS // 10, np.int64)
    exchanges(one_stream()[0], here, there, nets)

    def law(coming):
        come = stats.binom.pmf(np.arange(there, -1, -1), there, coming)
        return np.convolve(stats.binom.pmf(np.arange(here + 1), here, 0.1), come)

    assert fit(nets + there, law(0.25)) > 1e-4
    assert fit(nets + there, law(0.26)) < 1e-6


def test_a_certain_outcome_takes_nothing_from_the_stream():
    stream = one_stream()
    members = np.array([[[0, 5, 5]]])
    samplers.remove_at_random(members, np.array([[[0.5, 0.0, 1.0]]]), stream, np.zeros_like(members))
    assert members.tolist() == [[[0, 5, 0]]]
    assert np.array_equal(stream, one_stream())
