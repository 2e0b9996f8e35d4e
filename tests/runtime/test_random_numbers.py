"""The compiled generators have their laws, and the same tests reject laws that are 1% wider."""

import numpy as np
import pytest
from scipy import stats

from femsir.runtime import random_numbers as draws
from femsir.runtime import vector_draws
from femsir.runtime.jit import compiled
from tests.support import fit

SEED = 1


@compiled
def sample(state, uniform, normal, exponential):
    half = len(uniform) // 2
    for k in range(len(uniform)):
        uniform[k] = draws.uniform(state)
    for k in range(len(uniform)):
        exponential[k] = draws.exponential(state)
    for k in range(half):
        normal[k] = draws.normal(state)
    draws.fill_normal(state, normal[half:])


@compiled
def sample_side_by_side(streams, uniforms, normals):
    vector_draws.fill_uniforms(streams, uniforms, uniforms.shape[1])
    vector_draws.fill_normals(streams, normals, normals.shape[1])


@pytest.fixture(scope="module")
def samples():
    numbers = {name: np.empty(2_000_000) for name in ("uniform", "normal", "exponential")}
    sample(draws.take_over(draws.generator(SEED, 0)), *numbers.values())
    uniforms, normals = np.empty((2, 2, 1_000_001))
    sample_side_by_side(draws.streams(draws.generator(SEED, 0), 100), uniforms, normals)
    return numbers | {"uniforms": uniforms.T.ravel(), "normals": normals.T.ravel()}


def test_the_stream_is_numpys_own(samples):
    assert np.array_equal(samples["uniform"], draws.generator(SEED, 0).spawn(1)[0].random(len(samples["uniform"])))


def test_streams_side_by_side_are_uniform_and_uncorrelated(samples):
    values = samples["uniforms"]
    assert stats.kstest(values, "uniform").pvalue > 0.001
    assert max(abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) for lag in (1, 2, 200)) < 0.003


@pytest.mark.parametrize(
    ("name", "law"), [("normal", stats.norm), ("normals", stats.norm), ("exponential", stats.expon)]
)
def test_normal_and_exponential_numbers_have_their_laws(samples, name, law):
    levels = np.union1d(np.linspace(0, 1, 200), [1e-5, 1e-4, 1e-3, 1 - 1e-3, 1 - 1e-4, 1 - 1e-5])
    assert fit(np.searchsorted(law.ppf(levels), samples[name]) - 1, np.diff(levels)) > 0.001
    assert fit(np.searchsorted(law.ppf(levels), 1.01 * samples[name]) - 1, np.diff(levels)) < 1e-6


@compiled
def series_at(shares, values):
    for k, share in enumerate(shares):
        values[0, k] = vector_draws.logarithm(share)
        values[1, k], values[2, k] = vector_draws.direction(share - 0.5)


def test_the_series_are_right_to_round_off():
    shares = np.append(np.geomspace(2.0**-53, 1, 5000), np.linspace(0.0002, 1, 5000))
    logarithms, cosines, sines = values = np.empty((3, len(shares)))
    series_at(shares, values)
    np.testing.assert_allclose(logarithms, np.log(shares), rtol=1e-15)
    np.testing.assert_allclose(cosines + 1j * sines, np.exp(2j * np.pi * (shares - 0.5)), rtol=0, atol=3e-15)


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
