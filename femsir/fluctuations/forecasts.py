"""A few numbers that stand for an individual's age and marks, as far as second moments can tell.

An individual in a compartment with memory is a sequence, in half steps of age, of its presence and its infectivity.
Cholesky's method writes that as its mean plus uncorrelated innovations, each of which revises the forecast of what is
to come. Forecasts are nearly confined to a small space, in which ageing is a matrix. So the fluctuation of all the
cohorts, with all their marks, is a few fields.
"""

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import JUST_AFTER
from femsir.limit.age.profiles import Profiles, at
from femsir.runtime.resources import check_memory

_SAMPLES = 2**13
_GONE = 1e-5  # a stay is cut off where so few of those who entered are left
# The errors allowed in the variances, and in the means. Those of the means would grow with the epidemic.
_IN_VARIANCE, _IN_MEAN = 0.012, 0.003


class Forecasts:
    """For one stay and one step of age.

    A forecast begins with the present presence and (if it varies) infectivity: its `channels`. Just after a tick it is
    preceded by their values at the tick itself. Arrays by age are (initial members or later ones, age, ...).

    Attributes:
        size: of a forecast.
        units: the scale of each entry, with the values at the tick.
        ageing: the matrix that takes a forecast across a tick.
        first: the mean at age 0, with the values at the tick.
        revisions: as columns, what the innovations of each age add, with the values at the tick.
        means, moments: the first and second moments of a forecast, by age.
    """

    def __init__(self, profiles: Profiles) -> None:
        stay, alive = profiles.stay, int(np.count_nonzero(profiles.survival >= _GONE))
        self.channels = 1 + (stay.row >= 0)
        self._length = min(alive + 1, len(profiles.survival)) if stay.duration else len(profiles.infectivity)
        check_memory(80 * (2 * self.channels * self._length) ** 2, "Use a shorter run, or a law with a shorter tail.")
        units = np.array([1, profiles.infectivity.max() or 1][: self.channels])
        kinds = [_innovations(profiles, self._length, alive, units, later) for later in (0, 1)]
        means, factors = (np.array(part) for part in zip(*kinds, strict=True))
        exact = _statistics(means, factors, self.channels)

        births = factors.copy()  # what each innovation adds, from the step of age in which it comes
        for age, columns in enumerate(np.split(np.arange(means.shape[1]), self._length)):
            births[..., columns] = factors[..., columns][:, self._later(age)]
        basis = self._basis(means, births)
        count = min(2 * self.channels + 1, basis.shape[1])
        while True:
            self._project(basis[:, :count], means, births, np.ones(self.channels))
            if count == basis.shape[1] or _agree(self._statistics(), exact):
                break
            count = min(count + 1 + count // 10, basis.shape[1])
        self._project(basis[:, :count], means, births, units)

    def _later(self, steps: int) -> Array:
        """Where the entries of a sequence are after some steps of age. Sequences are constant beyond their end."""
        count = 2 * self.channels * self._length
        entries = np.arange(count) + 2 * self.channels * steps
        return np.where(entries < count, entries, count - self.channels + entries % self.channels)

    def _basis(self, means: Array, births: Array) -> Array:
        """Orthonormal sequences: the present values, staying for ever if some do, and the rest by importance."""
        entries, width = np.arange(means.shape[1]), 2 * self.channels
        staying = (entries >= width) & (entries % self.channels == 0) & (means[1, -self.channels] > 0)
        known = np.eye(len(entries), width)
        if staying.any():
            known = np.column_stack([known, staying / np.sqrt(staying.sum())])
        squares = 30 * means.T @ means + sum(born @ born.T for born in births)
        for age in (2**k for k in range(self._length.bit_length())):
            squares += squares[np.ix_(self._later(age), self._later(age))]
        size = np.trace(squares)
        squares -= known @ (known.T @ squares)
        squares -= squares @ known @ known.T
        strengths, directions = np.linalg.eigh(squares)
        return np.hstack([known, directions[:, strengths > 1e-11 * size][:, ::-1]])

    def _project(self, basis: Array, means: Array, births: Array, units: Array) -> None:
        scale = np.concatenate([units, units, np.ones(basis.shape[1] - 2 * self.channels)])
        self.units = scale
        reading, rest, self.size = basis * scale, slice(self.channels, None), basis.shape[1] - self.channels
        self.ageing, self.first = reading.T @ (basis / scale)[self._later(1), rest], means @ reading
        factors = (reading.T @ births).reshape(2, -1, self._length, 2 * self.channels).transpose(0, 2, 1, 3)
        self.revisions = np.pad(factors, ((0, 0), (0, 1), (0, 0), (0, 0)))
        step, self.means = self.ageing[rest], np.empty((2, self._length + 1, self.size))
        self.moments = self.revisions[:, :, rest] @ self.revisions[:, :, rest].transpose(0, 1, 3, 2)
        self.means[:, 0] = self.first[:, rest]
        self.moments[:, 0] += self.means[:, 0, :, None] * self.means[:, 0, None, :]
        for age in range(1, self._length + 1):
            self.means[:, age] = self.means[:, age - 1] @ step.T
            self.moments[:, age] += step @ self.moments[:, age - 1] @ step.T

    def _statistics(self) -> list[Array]:
        """Of the sequences that the forecasts in their small space make."""
        width, sequences = 2 * self.channels, []
        state = np.zeros((2, self.size + self.channels, 1 + width * self._length))
        state[..., 0] = self.first
        for age in range(self._length):
            state[..., 1 + width * age : 1 + width * (age + 1)] = self.revisions[:, age]
            sequences.append(state[:, :width].copy())
            state = self.ageing @ state[:, self.channels :]
        whole = np.concatenate(sequences, axis=1)
        return _statistics(whole[..., 0], whole[..., 1:], self.channels)


def _statistics(means: Array, factors: Array, channels: int) -> list[Array]:
    """The mean and the variance of each value and of its sum so far, as (value or sum, kind, half step, channel)."""
    means, factors = means.reshape(2, -1, channels), factors.reshape(2, -1, channels, factors.shape[2])
    return [
        np.array([means, means.cumsum(axis=1)]),
        np.array([np.square(f).sum(axis=3) for f in (factors, factors.cumsum(axis=1))]),
    ]


def _agree(ours: list[Array], exact: list[Array]) -> bool:
    means, variances = (np.abs(values).max(axis=(1, 2)) + 1e-12 for values in exact)
    in_means, in_variances = (np.abs(a - b).max(axis=(1, 2)) for a, b in zip(ours, exact, strict=True))
    allowed = _IN_MEAN * means * [[2], [0.5]], _IN_VARIANCE * (variances + 0.03 * means**2)
    return bool((in_means <= allowed[0]).all() and (in_variances <= allowed[1]).all())


def of_cohorts(table: Array, ages: Array, first: int = 0) -> Array:
    """An array by age, for cohorts of these ages. If `first` is 0, they begin with the initial members."""
    kinds, ages = np.minimum(np.arange(len(ages)) + first, 1), np.clip(ages, 0, table.shape[1] - 1)
    below, above = table[kinds, np.floor(ages).astype(int)], table[kinds, np.ceil(ages).astype(int)]
    return below + ((above - below).T * (ages % 1)).T


def _innovations(profiles: Profiles, length: int, alive: int, units: Array, later: int) -> tuple[Array, Array]:
    """The mean sequence, and as columns what each innovation adds to it."""
    stay, width = profiles.stay, 2 * len(units)
    marks, weights, offsets = stay.rule(_SAMPLES)
    steps, count = np.arange(length), width * length
    mean, covariance = np.zeros(count), np.zeros((count, count))
    for part in np.array_split(np.arange(_SAMPLES), 8):
        within = steps + offsets[part, None]
        at_ticks = np.maximum(within - 0.5, 0) if later else np.broadcast_to(steps * JUST_AFTER, within.shape)
        ages = profiles.step * np.stack([at_ticks, within], axis=2)
        present = 1.0 * (ages < marks[0, part, None, None]) * (steps < alive)[:, None]
        values = [present, *([present * stay.values(ages, marks[:, part])] if stay.infectivity else [])]
        sequences = (np.stack(values, axis=3) / units).reshape(len(part), count)
        mean += weights[part] @ sequences
        sequences *= np.sqrt(weights[part, None])
        covariance += sequences.T @ sequences
    floor = 1e-11 * covariance.diagonal() + 1e-30
    covariance -= np.outer(mean, mean)
    certain = covariance.diagonal() <= floor
    # A little noise keeps the forecasts from leaning on accidents of the sample.
    covariance[np.diag_indices(count)] += 1e-4 * np.abs(covariance.diagonal()) + floor
    factor = np.linalg.cholesky(covariance)
    factor[certain] = 0

    # The means are those that the limit has.
    halves = mean.reshape(length, 2, -1)
    for channel, profile in enumerate([profiles.survival, profiles.infectivity][: len(units)]):
        exact = at(profile, steps) * (steps < alive) / units[channel]
        halves[:, 1, channel] = exact
        if later:
            halves[:, 0, channel] = at(exact, steps - 0.5)
    return mean, factor
