"""How far a batch of runs is from the prediction, in five ways, each with a nearly normal sampling error."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.validation.prediction import Prediction, ratio

# With fewer runs than these, a spread, or a correlation or shape, is too far from normal to be tested.
RUNS_FOR_SPREAD = 5
RUNS_FOR_SHAPE = 20

_NORMAL_L_KURTOSIS = 30 * np.arctan(np.sqrt(2)) / np.pi - 9
# The second, third and fourth L-moments, from the first four probability-weighted moments.
_SHIFTED_LEGENDRE = np.array([[-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]])


class Gap(NamedTuple):
    """Observed less predicted, and its standard error, as (time, observable) or (time, pair)."""

    value: Array
    error: Array


class Batch:
    """Runs of one population. `samples` are as (run, time, observable).

    Attributes:
        deviations: √N times the sample standard deviations, as (time, observable).
        gaps: by the name of each check that there are enough runs for.
    """

    def __init__(self, prediction: Prediction, samples: Array, population: int) -> None:
        self.population = population
        self.runs = runs = len(samples)
        means = samples.mean(axis=0)
        centred = (samples - means) * np.sqrt(population)
        self.deviations = np.sqrt((centred**2).sum(axis=0) / max(runs - 1, 1))

        standard_error = np.maximum(self.deviations, prediction.deviations) / np.sqrt(float(population) * runs)
        self.gaps = {"mean": Gap(means - prediction.means, standard_error)}

        # Heavy tails make spreads and correlations less certain than they are for a Gaussian.
        kurtosis = ratio((centred**4).mean(axis=0), (centred**2).mean(axis=0) ** 2)
        inflation = np.sqrt(np.maximum((kurtosis - 1) / 2, 1))
        if runs >= RUNS_FOR_SPREAD:
            bias = -1 / (3 * (runs - 1))
            unbiased = spread_gap(self.deviations, prediction.deviations) - bias
            self.gaps["spread"] = Gap(unbiased, inflation / np.sqrt(2 * (runs - 1)))
        if runs >= RUNS_FOR_SHAPE and prediction.correlated:
            first, second = pairs(len(prediction.names))
            observed = fisher_z(np.einsum("rtk,rtl->tkl", centred, centred))
            error = np.maximum(inflation[:, first], inflation[:, second]) / np.sqrt(runs - 3)
            self.gaps["correlation"] = Gap(observed - fisher_z(prediction.covariances), error)
        if runs >= RUNS_FOR_SHAPE:
            self.gaps["skewness"], self.gaps["kurtosis"] = _shape_gaps(centred)


def spread_gap(observed: Array, predicted: Array) -> Array:
    """The relative error of a standard deviation, on a scale where χ² is nearly normal (Wilson and Hilferty)."""
    return 1.5 * (ratio(observed, predicted) ** (2 / 3) - 1)


def pairs(count: int) -> tuple[Array, Array]:
    """The first and the second member of each pair of so many observables."""
    first, second = np.triu_indices(count, 1)
    return first, second


def fisher_z(covariances: Array) -> Array:
    """artanh of each pair's correlation (Fisher), from (time, observable, observable) to (time, pair)."""
    first, second = pairs(covariances.shape[1])
    deviations = np.sqrt(np.maximum(np.einsum("tkk->tk", covariances), 0))
    correlations = ratio(covariances[:, first, second], deviations[:, first] * deviations[:, second])
    return np.arctanh(np.clip(correlations, -1 + 1e-9, 1 - 1e-9))


def _shape_gaps(samples: Array) -> tuple[Gap, Gap]:
    """L-skewness, and L-kurtosis less a Gaussian's (Hosking).

    Unlike the usual moments, they are nearly normal in small samples. The variances are those under a Gaussian law,
    with their corrections for few runs.
    """
    runs = len(samples)
    ordered = np.sort(samples, axis=0)
    weights = np.full(runs, 1 / runs)
    weighted_moments = []
    for order in range(4):
        weighted_moments.append(np.tensordot(weights, ordered, 1))
        weights = weights * (np.arange(runs) - order) / (runs - 1 - order)
    scale, third, fourth = np.tensordot(_SHIFTED_LEGENDRE, weighted_moments, 1)

    skewness_error = np.sqrt(0.1866 / runs + 0.8 / runs**2)
    kurtosis_error = np.sqrt(0.0883 / runs + 0.68 / runs**2 + 4.9 / runs**3)
    skewness = Gap(ratio(third, scale), np.full(scale.shape, skewness_error))
    kurtosis = Gap(ratio(fourth, scale) - _NORMAL_L_KURTOSIS, np.full(scale.shape, kurtosis_error))
    return skewness, kurtosis
