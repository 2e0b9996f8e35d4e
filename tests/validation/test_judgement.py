"""The statistics of the verdicts, on Gaussian draws in place of runs."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from femsir.validation.allowances import Allowances
from femsir.validation.gaps import Batch
from femsir.validation.judgement import Judge
from femsir.validation.prediction import Prediction
from tests.support.validation import failed, noise


@cache
def prediction():
    return Prediction(noise(), noise().limit.model.observables, np.arange(5), True)


def imitation(rng, runs, distort=lambda draws: draws, lag=0.0, shift=0.0):
    """The comparisons that fail for Gaussian draws from the prediction, which lag by `lag` deviations at N = 10⁵.

    As in real runs, nothing lags at time 0.
    """
    known, batches = prediction(), []
    values, vectors = np.linalg.eigh(known.covariances)
    for population, count in [(10_000, 2 * runs), (100_000, runs)]:
        draws = np.einsum("tkl,rtl->rtk", vectors * np.sqrt(values.clip(0))[:, None], rng.normal(size=(count, 5, 4)))
        offset = known.deviations * (lag * 1e5 / population * (known.times[:, None] > 0) + shift) / np.sqrt(1e5)
        batches.append(Batch(known, known.means + offset + distort(draws) / np.sqrt(population), population))
    return failed(Judge(known, *batches, 1000, 0.01, Allowances(known, 100_000)))


@pytest.mark.parametrize("runs", [1, 5, 20, 200])
def test_false_alarms_are_rarer_than_stated(runs):
    rng = np.random.default_rng(runs)
    assert sum(bool(imitation(rng, runs)) for _ in range(100)) <= 1


@given(st.floats(-3, 3), st.integers(1, 3000))
def test_a_lag_that_falls_like_one_over_n_passes_with_any_number_of_runs(lag, runs):
    assert imitation(np.random.default_rng(0), runs, lag=lag) == set()


@pytest.mark.parametrize(
    ("check", "error"),
    [
        ("mean", {"shift": 1.0}),
        ("spread", {"distort": lambda draws: 1.25 * draws}),
        ("correlation", {"distort": lambda draws: np.random.default_rng(0).permuted(draws, axis=0)}),
        ("skewness", {"distort": lambda draws: draws + 0.15 * (draws**2 / draws.std() - draws.var(0) / draws.std())}),
        ("kurtosis", {"distort": lambda draws: np.sign(draws) * draws.std(axis=0)}),
    ],
)
def test_each_check_catches_an_error_that_does_not_shrink(check, error):
    assert check in imitation(np.random.default_rng(0), 1500, **error)


def test_the_gaps_of_gaussian_runs_are_standard_normal():
    known = SimpleNamespace(means=0, deviations=np.ones((4000, 2)), names="ab", correlated=True)
    known.covariances = np.tile([[1, 0.8], [0.8, 1]], (4000, 1, 1))
    draws = np.random.default_rng(0).multivariate_normal([0, 0], known.covariances[0], (24, 4000))
    for check, gap in Batch(known, draws, 1).gaps.items():
        scores = (gap.value / gap.error).ravel()
        assert abs(scores.mean()) < 0.1, check
        assert 0.9 < scores.std() < 1.05, check
        assert np.mean(np.abs(scores) > 3) < 3 * 2 * stats.norm.sf(3), check
