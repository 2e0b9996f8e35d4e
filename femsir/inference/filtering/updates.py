"""Conditioning the state's mean and covariance on one row of counts, a series at a time.

The true count μ of a series has a predicted mean and variance. It is given the gamma law with those, which is never
negative, and the report y is Poisson or negative binomial around a share of it. That gives the chance of y, and the
mean and variance of μ after it. The rest of the state follows by its linear regression on μ: the linear Bayes update of
West, Harrison and Migon. With normal noise, or none, this is the Kalman update.
"""

import math
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.inference.reduction.network import add_multiple, fill
from femsir.runtime.jit import compiled, subroutine

NEGATIVE_BINOMIAL, POISSON, NORMAL, EXACT = range(4)  # in the order of `model.data.NOISES`

# An exact count that is certain has the chance 1, which a normal density gives at this variance.
_LEAST_VARIANCE = 1 / (2 * np.pi)
# The regression on a count with a gamma law may not take a mean head count below this share of what it was.
_LEAST_KEPT = 0.05
_NODES = 41


class Row(NamedTuple):
    """One row of a table, as a measurement.

    Attributes:
        weights: of the state, which give the true counts, as (series, entry).
        reporting: the share of each that is seen.
        spread: the dispersion k of negative binomial noise, or the standard deviation of normal noise.
    """

    values: Array
    weights: Array
    reporting: Array
    noise: int
    spread: float


@subroutine
def _poisson_update(seen: float, shape: float, rate: float, share: float) -> tuple[float, float, float]:
    """For μ of the gamma law (shape, rate), and a Poisson report of share · μ: log P(seen), and μ's two moments."""
    log_chance = math.lgamma(shape + seen) - math.lgamma(shape) - math.lgamma(seen + 1)
    log_chance -= shape * math.log1p(share / rate) + seen * math.log1p(rate / share)
    mean = (shape + seen) / (rate + share)
    return log_chance, mean, mean / (rate + share)


@subroutine
def _negative_binomial_update(
    seen: float, shape: float, rate: float, share: float, k: float
) -> tuple[float, float, float]:
    """The same where the share is multiplied by g, which is gamma with mean 1 and shape k.

    The integral over log g is by the trapezoidal rule about its mode, on a grid that the sinh function stretches.
    """
    # The mode solves (k + seen)/g − k − (shape + seen)·share/(rate + share·g) = 0, a quadratic in g.
    linear = k * rate + share * (shape - k)
    root = math.sqrt(linear**2 + 4 * k * share * (k + seen) * rate)
    mode = 2 * (k + seen) * rate / (linear + root) if linear > 0 else (root - linear) / (2 * k * share)
    seen_part = share * mode / (rate + share * mode)
    width = 1 / math.sqrt(k * mode + (shape + seen) * seen_part * (1 - seen_part))

    central_chance, central_mean, _ = _poisson_update(seen, shape, rate, share * mode)
    total = first = second = 0.0
    spacing = 7 / (_NODES - 1)
    for node in range(_NODES):
        position = (node - (_NODES - 1) / 2) * spacing
        offset = min(width * math.sinh(position), 50.0)
        growth = math.expm1(offset)
        log_weight = (k + seen) * offset - k * mode * growth - (shape + seen) * math.log1p(seen_part * growth)
        weight = math.exp(log_weight) * math.cosh(position)
        mean = central_mean / (1 + seen_part * growth)
        total += weight
        first += weight * (mean - central_mean)
        second += weight * ((mean - central_mean) ** 2 + mean**2 / (shape + seen))
    log_density = k * math.log(k * mode) - k * mode - math.lgamma(k)
    shift = first / total
    return (
        central_chance + log_density + math.log(total * width * spacing),
        central_mean + shift,
        second / total - shift**2,
    )


@subroutine
def _noise_variance(row: Row, share: float, mean: float, variance: float) -> float:
    """The variance that reporting adds, on average over a true count with these moments."""
    expected = share * max(mean, 0.0)
    if row.noise == NORMAL:
        return row.spread**2
    if row.noise == EXACT:
        return expected * max(1 - share, 0.0)
    if row.noise == POISSON:
        return expected
    return expected + (expected**2 + share**2 * variance) / row.spread


@subroutine
def _condition_count(row: Row, seen: float, share: float, mean: float, variance: float) -> tuple[float, float, float]:
    """The logarithm of the report's chance, and the true count's mean and variance after it."""
    if row.noise in (NORMAL, EXACT):
        total = share**2 * variance + _noise_variance(row, share, mean, variance)
        floor = _LEAST_VARIANCE if row.noise == EXACT else 1e-12
        surprise = seen - share * mean
        log_chance = -(math.log(2 * np.pi * math.hypot(total, floor)) + surprise**2 / math.hypot(total, floor)) / 2
        gain = share * variance / (total + 1e-6)
        return log_chance, mean + gain * surprise, variance * (1 - gain * share)
    shape = mean**2 / variance
    if row.noise == POISSON:
        return _poisson_update(seen, shape, shape / mean, share)
    return _negative_binomial_update(seen, shape, shape / mean, share, row.spread)


@subroutine
def _predict(row: Row, series: int, mean: Array, covariance: Array, with_count: Array) -> tuple[float, float]:
    """A true count's mean and variance. Its covariance with the state is put in `with_count`."""
    weights = row.weights[series]
    fill(with_count, 0.0)
    expected = variance = 0.0
    for entry in range(len(weights)):
        if weights[entry] != 0:
            expected += weights[entry] * mean[entry]
            add_multiple(weights[entry], covariance[entry], with_count)
    for entry in range(len(weights)):
        variance += weights[entry] * with_count[entry]
    if row.noise in (NORMAL, EXACT):
        return expected, max(variance, 0.0)
    expected = max(expected, 1e-9)
    return expected, max(variance, 1e-6 * expected)


@compiled
def predict_reports(row: Row, mean: Array, covariance: Array, with_count: Array, out: Array) -> None:
    """Fill in the mean and the variance of what each series will report, as (2, series)."""
    for series in range(len(row.values)):
        expected, variance = _predict(row, series, mean, covariance, with_count)
        share = row.reporting[series]
        out[0, series] = share * expected
        out[1, series] = share**2 * variance + _noise_variance(row, share, expected, variance)


@compiled
def condition(
    row: Row, first_random: int, mean: Array, covariance: Array, with_count: Array, log_chances: Array
) -> None:
    """Update the moments, and fill in the logarithm of each series' chance, given those before it."""
    for series in range(len(row.values)):
        log_chances[series] = 0.0
        if np.isnan(row.values[series]):
            continue
        expected, variance = _predict(row, series, mean, covariance, with_count)
        share = max(row.reporting[series], 1e-12)
        log_chances[series], after, variance_after = _condition_count(
            row, row.values[series], share, expected, variance
        )
        if variance <= 1e-100:
            continue
        shift = (after - expected) / variance
        explained = (1 - variance_after / variance) / variance
        kept_positive = 0 if row.noise in (NORMAL, EXACT) else first_random
        for entry in range(len(with_count)):
            if with_count[entry] == 0:
                continue
            moved = mean[entry] + shift * with_count[entry]
            mean[entry] = max(moved, _LEAST_KEPT * mean[entry]) if entry < kept_positive else moved
            add_multiple(-explained * with_count[entry], with_count, covariance[entry])
