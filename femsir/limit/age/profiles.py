"""A stay's laws, averaged over its marks and over steps of age.

Entry j of a profile is a mean over the ages from j to j + 1 steps. Profiles are constant beyond their ends.
Means over the marks are randomised quasi-Monte Carlo sums.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import JUST_AFTER, Stay
from femsir.runtime.resources import check_memory

_NEGLIGIBLE = 1e-9


class _Samples(NamedTuple):
    """A few draws of the marks. `early` and `late` are their curves at two ages in each step, as (curve, draw, age)."""

    draws: slice
    presence: Array
    early: Array
    late: Array

    @property
    def means(self) -> Array:
        return self.presence * (self.early + self.late) / 2


class Profiles:
    """For one law of the marks and one step, over a run of `ticks` steps.

    Args:
        law: the stay on entering which the duration and the traits were drawn.
        curves: the stays whose infectivity λ is followed. There are several only if individuals may change to a
            group in which it has another shape.

    Attributes:
        survival: P(duration > age).
        infectivity: E[λ], as (curve, age), counting λ as 0 once the duration is over.
        squares: E[λ λ′] likewise, as (curve, curve, age).
        end: the age in steps by which everyone has left, or infinity.
        steepness: from each age on, the most that a profile changes in one step, relative to its size.
    """

    def __init__(self, law: Stay, curves: Sequence[Stay], step: float, ticks: int) -> None:
        self.law = law
        self.curves = curves
        self.step = step
        self.survival = self._mean_survival(ticks + 2)
        self.end = np.inf
        if self.survival[-1] < _NEGLIGIBLE:
            self.end = max(int(np.argmax(self.survival < _NEGLIGIBLE)), 1)
            self.survival = np.append(self.survival[: int(self.end)], 0)

        self.infectivity = np.zeros((0, 1))
        self.squares = np.zeros((0, 0, 1))
        watched = [self.survival]
        if curves:
            self._length = max(self._infectious_steps(curve) for curve in curves)
            # Quasi-random sums converge more slowly if the infectivity may jump.
            is_smooth = all(curve.infectivity and not curve.infectivity.may_jump for curve in curves)
            power = np.clip(np.log2(1e7 / self._length), 11, 15 if is_smooth else 18)
            self._marks, self._weights, self._offsets = law.rule(2 ** int(power))
            self.infectivity, self.squares, by_rank = self._moments()
            watched += [*self.infectivity, *np.einsum("cca->ca", self.squares), *by_rank.reshape(-1, self._length)]

        self.steepness = np.zeros(len(self.survival))
        for profile in watched:
            changes = np.abs(np.diff(profile)) / (profile.max() or 1)
            largest_to_come = np.maximum.accumulate(changes[::-1])[::-1]
            self.steepness[: len(changes)] = np.maximum(self.steepness[: len(changes)], largest_to_come)

    def _mean_survival(self, length: int) -> Array:
        """The integral of the survival function up to a is E[min(duration, a)], and these are its differences."""
        if self.law.duration is None:
            return np.ones(length)
        durations, weights = self.law.duration.rule
        ages = self.step * np.arange(length + 1)
        shorter = np.searchsorted(durations, ages)
        mean_of_shorter = np.append(0, (weights * durations).cumsum())[shorter]
        share_of_longer = np.append(weights[::-1].cumsum()[::-1], 0)[shorter]
        integrals = mean_of_shorter + ages * share_of_longer
        return np.minimum.accumulate(np.clip(np.diff(integrals) / self.step, 0, 1))

    def _infectious_steps(self, curve: Stay) -> int:
        """The age in steps beyond which an infectivity no longer changes."""
        if self.law.duration:
            return len(self.survival)
        marks, weights, offsets = self.law.rule(256)
        values = curve.values(self.step * (np.arange(len(self.survival)) + offsets[:, None]), marks)
        is_changing = weights @ np.abs(values - values[:, -1:]) > _NEGLIGIBLE * (weights @ values).max()
        return min(np.flatnonzero(is_changing).max(initial=0) + 2, len(self.survival))

    def _moments(self) -> tuple[Array, Array, Array]:
        """E[λ], E[λ λ′], and E[λ · the rank of each mark], as (curve, mark, age).

        The last follows how early and late infectivity go together, which the means may hide.
        """
        ranks = np.argsort(np.argsort(self._marks, axis=1), axis=1) / len(self._weights)
        count = len(self.curves)
        means = np.zeros((count, self._length))
        squares = np.zeros((count, count, self._length))
        by_rank = np.zeros((count, len(ranks), self._length))
        for samples in self._samples():
            weights = self._weights[samples.draws]
            values = samples.means
            means += weights @ values
            by_rank += ranks[:, samples.draws] * weights @ values
            for at_age in (samples.early, samples.late):
                squares += weights / 2 @ (samples.presence * at_age[:, None] * at_age)
        return means, squares, by_rank

    def _samples(self) -> Iterator[_Samples]:
        size = max(2**17 // self._length, 1)
        starts = np.arange(self._length)
        for first in range(0, len(self._weights), size):
            draws = slice(first, first + size)
            presence = self._presence(draws, self._length)
            # Each draw looks at its own two ages in a step, so that jumps in age are averaged and not missed.
            offsets = self._offsets[draws, None] / 2
            early = self.values(self.step * (starts + presence * offsets), self._marks[:, draws])
            late = self.values(self.step * (starts + presence * (1 - offsets)), self._marks[:, draws])
            yield _Samples(draws, presence, early, late)

    def _presence(self, draws: slice, length: int) -> Array:
        """The part of each step of age that comes before the end of the duration, as (draw, age)."""
        return np.clip(self._marks[0, draws, None] / self.step - np.arange(length), 0, 1)

    def values(self, ages: Array, marks: Array) -> Array:
        """Each curve for individuals with these marks, as (curve, *ages.shape). The first axis of `ages` is theirs."""
        return np.array([curve.values(ages, marks) for curve in self.curves]).reshape(len(self.curves), *ages.shape)

    @cached_property
    def products(self) -> Array:
        """E[λ(age) · presence(later age)] and each E[λ(age) · λ′(later age)], as (curve, 1 + curve, age, later)."""
        length = len(self.survival) if self.law.duration else self._length
        products_shape = (len(self.curves), 1 + len(self.curves), self._length, length)
        check_memory(16 * math.prod(products_shape), "Use a shorter run, or an infectivity that ends sooner.")
        products = np.zeros(products_shape)
        for samples in self._samples():
            values = samples.means
            later = np.concatenate([self._presence(samples.draws, length)[None], values])
            for curve, now in enumerate(values):
                products[curve] += (now.T * self._weights[samples.draws]) @ later
        for curve, infectivity in enumerate(self.infectivity):
            np.fill_diagonal(products[curve, 0], infectivity)  # whoever is infectious is present
        return products

    def exactly(self, age: float) -> tuple[float, Array, Array]:
        """The `survival`, `infectivity` and `squares` at one age, and not their means over a step."""
        survival = self.law.duration.survival(age * JUST_AFTER) if self.law.duration else 1.0
        if not self.curves:
            return survival, np.zeros(0), np.zeros((0, 0))
        weights = self._weights * (self._marks[0] > age * JUST_AFTER)
        values = self.values(np.full(len(weights), age), self._marks)
        return survival, values @ weights, (values * weights) @ values.T


def at_ages(profile: Array, ages: Array | float) -> Array:
    """A profile at ages in steps. Those who enter late in a step have age −1, which counts as 0."""
    return np.asarray(np.interp(ages, np.arange(len(profile)), profile))
