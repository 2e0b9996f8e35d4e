"""How far a batch of runs is from the prediction, in five ways, each with a nearly normal sampling error."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.validation.prediction import Prediction, ratio

# With fewer runs than these, a spread, or a correlation or shape, is too far from normal to be tested.
RUNS_FOR_SPREAD = 5
RUNS_FOR_SHAPE = 20

_NORMAL_L_KURTOSIS = 30 * np.arctan(np.sqrt(2)) / np.pi - 9


class Gap(NamedTuple):
    """Observed less predicted, and its standard error, as (time, observable) or (time, pair)."""

    value: Array
    error: Array


class Batch:
    """Runs of one population.

    Attributes:
        deviations: √N times the sample standard deviations.
        gaps: by the name of each check that there are enough runs for.
    """

    def __init__(self, prediction: Prediction, samples: Array, population: int) -> None:
        self.population, self.runs = population, len(samples)
        count, centred = len(samples), (samples - samples.mean(axis=0)) * np.sqrt(population)
        self.deviations = np.sqrt((centred**2).sum(axis=0) / max(count - 1, 1))
        error = np.maximum(self.deviations, prediction.deviations) / np.sqrt(population * count)
        self.gaps = {"mean": Gap(samples.mean(axis=0) - prediction.means, error)}
        # Heavy tails make spreads and correlations less certain than they are for a Gaussian.
        kurtosis = ratio((centred**4).mean(axis=0), (centred**2).mean(axis=0) ** 2)
        tails = np.sqrt(np.maximum((kurtosis - 1) / 2, 1))
        if count >= RUNS_FOR_SPREAD:
            value = spread_gap(self.deviations, prediction.deviations) + 1 / (3 * (count - 1))
            self.gaps["spread"] = Gap(value, tails / np.sqrt(2 * (count - 1)))
        if count >= RUNS_FOR_SHAPE and prediction.correlated:
            first, second = pairs(len(prediction.names))
            value = fisher(np.einsum("rtk,rtl->tkl", centred, centred)) - fisher(prediction.covariances)
            self.gaps["correlation"] = Gap(value, np.maximum(tails[:, first], tails[:, second]) / np.sqrt(count - 3))
        if count >= RUNS_FOR_SHAPE:
            self.gaps["skewness"], self.gaps["kurtosis"] = _shape(centred)


def spread_gap(observed: Array, predicted: Array) -> Array:
    """The relative error of a standard deviation, on the scale where χ² is nearly normal (Wilson and Hilferty)."""
    return 1.5 * (ratio(observed, predicted) ** (2 / 3) - 1)


def pairs(count: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(count, 1)
    return first, second


def fisher(covariances: Array) -> Array:
    """artanh of each pair's correlation."""
    first, second = pairs(covariances.shape[1])
    deviations = np.sqrt(np.maximum(np.einsum("tkk->tk", covariances), 0))
    correlations = ratio(covariances[:, first, second], deviations[:, first] * deviations[:, second])
    return np.arctanh(np.clip(correlations, -1 + 1e-9, 1 - 1e-9))


def _shape(samples: Array) -> tuple[Gap, Gap]:
    """L-skewness, and L-kurtosis less a Gaussian's. Unlike the usual moments, they are nearly normal in small samples.

    The variances are those of Hosking's ratios under a Gaussian law, with their corrections for few runs.
    """
    count, ordered = len(samples), np.sort(samples, axis=0)
    weights, moments = np.full(count, 1 / count), []
    for k in range(4):
        moments.append(np.tensordot(weights, ordered, 1))
        weights = weights * (np.arange(count) - k) / (count - 1 - k)
    scale, third, fourth = np.tensordot([[-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]], moments, 1)
    skewness, kurtosis = ratio(third, scale), ratio(fourth, scale) - _NORMAL_L_KURTOSIS
    return (
        Gap(skewness, np.full(scale.shape, np.sqrt(0.1866 / count + 0.8 / count**2))),
        Gap(kurtosis, np.full(scale.shape, np.sqrt(0.0883 / count + 0.68 / count**2 + 4.9 / count**3))),
    )
