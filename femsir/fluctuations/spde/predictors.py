"""A few numbers that stand for an individual's age and marks, as far as second moments can tell.

An individual in a stratum is a sequence, in half steps of age, of its presence and its infectivity. A Cholesky
factorisation writes that as its mean plus uncorrelated innovations, each of which revises the best linear prediction of
what is to come. Predictions are nearly confined to a small space, in which ageing is a matrix: this is a reduced
state-space model in innovations form. So the fluctuation of all the cohorts, with all their marks, is a few fields.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import JUST_AFTER
from femsir.limit.age.profiles import Profiles, at_ages
from femsir.runtime.resources import check_memory

_SAMPLES = 2**13
_GONE = 1e-5  # a stay is cut off where so few of those who entered are left
_ERROR_IN_VARIANCE = 0.012
_ERROR_IN_MEAN = 0.003  # less, as it would grow with the epidemic


class _Statistics(NamedTuple):
    """Of each value in a sequence and of its sum so far, as (value or sum, kind, half step, channel)."""

    means: Array
    variances: Array


class Predictor:
    """For one law of the marks and one step of age.

    A prediction begins with its `channels`: the present presence and each curve of infectivity. Just after a tick it is
    preceded by their values at the tick itself. There are two *kinds* of individual: the initial members, and those who
    enter later. Arrays by age are (kind, age, ...).

    Attributes:
        size: of a prediction.
        units: the scale of each entry, with the values at the tick.
        ageing: the matrix that takes a prediction across a tick.
        first: each kind's mean at age 0, with the values at the tick.
        revisions: as columns, what the innovations of each age add, with the values at the tick.
        means, moments: the first and second moments of a prediction, by age.
    """

    def __init__(self, profiles: Profiles) -> None:
        alive = int(np.count_nonzero(profiles.survival >= _GONE))
        self.channels = 1 + len(profiles.curves)
        self._width = 2 * self.channels  # entries of a sequence in one step of age
        self._length = (
            min(alive + 1, len(profiles.survival)) if profiles.law.duration else profiles.infectivity.shape[1]
        )
        check_memory(80 * (self._width * self._length) ** 2, "Use a shorter run, or a law with a shorter tail.")
        units = np.array([1, *(curve.max() or 1 for curve in profiles.infectivity)])
        kinds = [_innovations(profiles, self._length, alive, units, is_initial) for is_initial in (True, False)]
        means = np.array([mean for mean, _ in kinds])  # (kind, entry)
        factors = np.array([factor for _, factor in kinds])  # (kind, entry, innovation)
        exact = _statistics(means, factors, self.channels)

        effects = factors.copy()  # what each innovation adds, from the step of age in which it comes
        for age, innovations in enumerate(np.split(np.arange(means.shape[1]), self._length)):
            effects[..., innovations] = factors[..., innovations][:, self._shifted(age)]
        basis = self._basis(means, effects)
        rank = min(self._width + 1, basis.shape[1])
        while rank < basis.shape[1]:
            self._project(basis[:, :rank], means, effects, np.ones(self.channels))
            if _agree(self._statistics(), exact):
                break
            rank = min(rank + 1 + rank // 10, basis.shape[1])
        self._project(basis[:, :rank], means, effects, units)

    def _shifted(self, steps: int) -> Array:
        """Where the entries of a sequence are after some steps of age. Sequences are constant beyond their end."""
        count = self._width * self._length
        entries = np.arange(count) + self._width * steps
        return np.where(entries < count, entries, count - self.channels + entries % self.channels)

    def _basis(self, means: Array, effects: Array) -> Array:
        """Orthonormal sequences: the present values, staying for ever if some do, and the rest by importance."""
        entries = np.arange(means.shape[1])
        some_stay = means[1, -self.channels] > 0
        staying = (entries >= self._width) & (entries % self.channels == 0) & some_stay
        known = np.eye(len(entries), self._width)
        if staying.any():
            known = np.column_stack([known, staying / np.sqrt(staying.sum())])

        # The Gramian of all that can be predicted at any age, by doubling the range of the ages.
        gramian = 30 * means.T @ means + sum(effect @ effect.T for effect in effects)
        for power in range(self._length.bit_length()):
            shifted = self._shifted(2**power)
            gramian += gramian[np.ix_(shifted, shifted)]
        size = np.trace(gramian)
        gramian -= known @ (known.T @ gramian)
        gramian -= gramian @ known @ known.T
        strengths, directions = np.linalg.eigh(gramian)
        return np.hstack([known, directions[:, strengths > 1e-11 * size][:, ::-1]])

    def _project(self, basis: Array, means: Array, effects: Array, units: Array) -> None:
        """Set the attributes, for predictions in the span of this basis."""
        self.size = basis.shape[1] - self.channels
        self.units = np.concatenate([units, units, np.ones(basis.shape[1] - self._width)])
        after_tick = slice(self.channels, None)
        coordinates = basis * self.units
        self.ageing = coordinates.T @ (basis / self.units)[self._shifted(1), after_tick]
        self.first = means @ coordinates
        revisions = (coordinates.T @ effects).reshape(2, -1, self._length, self._width).transpose(0, 2, 1, 3)
        self.revisions = np.pad(revisions, ((0, 0), (0, 1), (0, 0), (0, 0)))

        transition = self.ageing[after_tick]
        self.means = np.empty((2, self._length + 1, self.size))
        self.means[:, 0] = self.first[:, after_tick]
        self.moments = self.revisions[:, :, after_tick] @ self.revisions[:, :, after_tick].transpose(0, 1, 3, 2)
        self.moments[:, 0] += self.means[:, 0, :, None] * self.means[:, 0, None, :]
        for age in range(1, self._length + 1):
            self.means[:, age] = self.means[:, age - 1] @ transition.T
            self.moments[:, age] += transition @ self.moments[:, age - 1] @ transition.T

    def _statistics(self) -> _Statistics:
        """Of the sequences that the predictions in their small space make."""
        width = self._width
        state = np.zeros((2, self.size + self.channels, 1 + width * self._length))  # the mean, and each innovation
        state[..., 0] = self.first
        values = []
        for age in range(self._length):
            state[..., 1 + width * age : 1 + width * (age + 1)] = self.revisions[:, age]
            values.append(state[:, :width].copy())
            state = self.ageing @ state[:, self.channels :]
        sequences = np.concatenate(values, axis=1)
        return _statistics(sequences[..., 0], sequences[..., 1:], self.channels)


def _statistics(means: Array, factors: Array, channels: int) -> _Statistics:
    means = means.reshape(2, -1, channels)
    factors = factors.reshape(2, -1, channels, factors.shape[2])
    variances = [np.square(factors).sum(axis=3), np.square(factors.cumsum(axis=1)).sum(axis=3)]
    return _Statistics(np.array([means, means.cumsum(axis=1)]), np.array(variances))


def _agree(ours: _Statistics, exact: _Statistics) -> bool:
    def largest(values: Array) -> Array:
        return np.abs(values).max(axis=(1, 2))  # (value or sum, channel)

    means = largest(exact.means) + 1e-12
    variances = largest(exact.variances) + 1e-12
    means_agree = largest(ours.means - exact.means) <= _ERROR_IN_MEAN * means * [[2], [0.5]]
    variances_agree = largest(ours.variances - exact.variances) <= _ERROR_IN_VARIANCE * (variances + 0.03 * means**2)
    return bool(means_agree.all() and variances_agree.all())


def by_cohort(table: Array, ages: Array, from_initial: bool) -> Array:
    """An array by age, for cohorts of these ages. If `from_initial`, the first of them is the initial members."""
    kinds = np.ones(len(ages), int)
    kinds[0] = 0 if from_initial else 1
    ages = np.clip(ages, 0, table.shape[1] - 1)
    below = table[kinds, np.floor(ages).astype(int)]
    above = table[kinds, np.ceil(ages).astype(int)]
    return below + ((above - below).T * (ages % 1)).T


def _innovations(profiles: Profiles, length: int, alive: int, units: Array, is_initial: bool) -> tuple[Array, Array]:
    """One kind's mean sequence, and as columns what each innovation adds to it."""
    marks, weights, offsets = profiles.law.rule(_SAMPLES)
    steps = np.arange(length)
    count = 2 * len(units) * length
    mean = np.zeros(count)
    covariance = np.zeros((count, count))
    for draws in np.array_split(np.arange(_SAMPLES), 8):
        within = steps + offsets[draws, None]
        at_ticks = np.broadcast_to(steps * JUST_AFTER, within.shape) if is_initial else np.maximum(within - 0.5, 0)
        ages = profiles.step * np.stack([at_ticks, within], axis=2)  # (draw, step, half)
        presence = 1.0 * (ages < marks[0, draws, None, None]) * (steps < alive)[:, None]
        channels = np.stack([presence, *(presence * profiles.values(ages, marks[:, draws]))], axis=3)
        sequences = (channels / units).reshape(len(draws), count)
        mean += weights[draws] @ sequences
        sequences *= np.sqrt(weights[draws, None])
        covariance += sequences.T @ sequences
    floor = 1e-11 * covariance.diagonal() + 1e-30
    covariance -= np.outer(mean, mean)
    is_certain = covariance.diagonal() <= floor
    # A little noise keeps the predictions from leaning on accidents of the sample.
    covariance[np.diag_indices(count)] += 1e-4 * np.abs(covariance.diagonal()) + floor
    factor = np.linalg.cholesky(covariance)
    factor[is_certain] = 0

    # The means are those that the limit has.
    halves = mean.reshape(length, 2, -1)
    for channel, profile in enumerate([profiles.survival, *profiles.infectivity]):
        exact = at_ages(profile, steps) * (steps < alive) / units[channel]
        halves[:, 1, channel] = exact
        if not is_initial:
            halves[:, 0, channel] = at_ages(exact, steps - 0.5)
    return mean, factor
