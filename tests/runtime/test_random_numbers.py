"""The compiled generators have their laws, and the same tests reject laws that are 1% wider."""

import numba
import numpy as np
import pytest
from scipy import stats

from femsir.runtime import random_numbers as draws
from femsir.runtime.jit import compiled
from tests.support import fit

SEED = 1


@numba.njit
def sample(state, streams, uniform, normal, exponential, side_by_side):
    half = len(uniform) // 2
    for k in range(len(uniform)):
        uniform[k] = draws.uniform(state)
    for k in range(half):
        normal[k] = draws.normal(state)
        exponential[k] = draws.exponential(state)
    draws.fill_normal(state, normal[half:])
    draws.fill_exponential(state, exponential[half:])
    for first in range(0, len(side_by_side), 100):
        draws.fill_uniform(streams, side_by_side[first : first + 100])


@pytest.fixture(scope="module")
def samples():
    numbers = {name: np.empty(2_000_000) for name in ("uniform", "normal", "exponential", "side by side")}
    sample(draws.take_over(draws.generator(SEED, 0)), draws.streams(draws.generator(SEED, 0), 100), *numbers.values())
    return numbers


def test_the_stream_is_numpys_own(samples):
    assert np.array_equal(samples["uniform"], draws.generator(SEED, 0).spawn(1)[0].random(len(samples["uniform"])))


def test_streams_side_by_side_are_uniform_and_uncorrelated(samples):
    values = samples["side by side"]
    assert stats.kstest(values, "uniform").pvalue > 0.001
    assert max(abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) for lag in (1, 100)) < 0.003


@pytest.mark.parametrize(("name", "law"), [("normal", stats.norm), ("exponential", stats.expon)])
def test_ziggurats_have_their_laws(samples, name, law):
    levels = np.union1d(np.linspace(0, 1, 200), [1e-5, 1e-4, 1e-3, 1 - 1e-3, 1 - 1e-4, 1 - 1e-5])
    assert fit(np.searchsorted(law.ppf(levels), samples[name]) - 1, np.diff(levels)) > 0.001
    assert fit(np.searchsorted(law.ppf(levels), 1.01 * samples[name]) - 1, np.diff(levels)) < 1e-6


@compiled
def fill_gamma(state, count, out):
    for k in range(len(out)):
        out[k] = draws.gamma(state, count)


@pytest.mark.parametrize("count", [1, 2, 7, 10_000])
def test_gamma_numbers_have_their_law(count):
    sums = np.empty(1_000_000)
    fill_gamma(draws.take_over(draws.generator(SEED, count)), count, sums)
    levels = np.union1d(np.linspace(0, 1, 50), [1e-4, 1e-3, 1 - 1e-3, 1 - 1e-4])
    quantiles = stats.gamma(count).ppf(levels)
    assert fit(np.searchsorted(quantiles, sums) - 1, np.diff(levels)) > 0.001
    assert fit(np.searchsorted(quantiles, 1.02 * sums) - 1, np.diff(levels)) < 1e-6
