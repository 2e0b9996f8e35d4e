"""Comparing the spread of sample paths with what it should be."""

import numpy as np

import femsir as fs
from tests.support import z_scores


def departures(noise, paths):
    """η as (path, time, observable)."""
    differences = [paths.series[name] - limit for name, limit in noise.limit.series.items()]
    return np.sqrt(noise.population) * np.stack(differences, axis=2)


def assert_same_covariances(model, times, start, count=512, seed=1):
    """Every mean product of two observables at two times, against the adjoint. An error of 40% would be caught."""
    noise = fs.fluctuate(fs.solve(model, times, workers=1), model.run.population or 1, start=start, workers=1)
    samples = departures(noise, noise.sample(count, seed=seed)).reshape(count, -1)
    exact = noise.population * noise.covariance_matrix().reshape(2 * samples.shape[1:])
    varies = exact.diagonal() > 1e-6
    assert np.abs(samples[:, ~varies]).max(initial=0) < 0.01
    samples = samples[:, varies]
    exact = exact[varies][:, varies]

    # A product of Gaussians has a known variance. With the sample's own, its skewness would give the scores long tails.
    errors = np.sqrt((np.outer(exact.diagonal(), exact.diagonal()) + exact**2) / count)
    products = samples.T @ samples / count
    assert np.abs(z_scores(samples, 0)).max() < 4.5
    assert np.abs((products - exact) / errors).max() < 4.5 < np.abs((products - 1.4 * exact) / errors).max()
