"""A stay's laws, averaged over steps of age.

Entry j of a profile is a mean over the ages from j to j + 1 steps. Profiles are constant beyond their ends.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.stays import JUST_AFTER, Stay
from femsir.runtime.resources import check_memory

_NEGLIGIBLE = 1e-9


class Profiles:
    """For one stay and one step, over a run of `ticks` steps.

    Attributes:
        survival: P(duration > age).
        infectivity, square: E[λ] and E[λ²], counting λ as 0 once the duration is over.
        end: the age in steps by which everyone has left, or infinity.
        drift: from each age on, the most that a profile changes in one step, relative to its size.
    """

    def __init__(self, stay: Stay, step: float, ticks: int) -> None:
        self.stay, self.step = stay, step
        self.survival, self.end = np.ones(ticks + 2), np.inf
        if stay.duration:
            # The integral of the survival function up to a is E[min(duration, a)].
            values, weights = stay.duration.rule
            ages = step * np.arange(ticks + 3)
            below = np.searchsorted(values, ages)
            tails = np.append(weights[::-1].cumsum()[::-1], 0)
            means = np.append(0, (weights * values).cumsum())[below] + ages * tails[below]
            self.survival = np.minimum.accumulate(np.clip(np.diff(means) / step, 0, 1))
            if self.survival[-1] < _NEGLIGIBLE:
                self.end = max(int(np.argmax(self.survival < _NEGLIGIBLE)), 1)
                self.survival = np.append(self.survival[: int(self.end)], 0)
        profiles = [self.survival]
        self.infectivity = self.square = np.zeros(1)
        if stay.infectivity:
            self._length = self._infectious_steps()
            # Quasi-random sums converge more slowly if the infectivity may jump.
            most = 15 if stay.infectivity.conditions == () else 18
            count = 2 ** int(np.clip(np.log2(1e7 / self._length), 11, most))
            self._marks, self._weights, self._offsets = stay.rule(count)
            # The last profiles follow how early and late infectivity go together, which the means may hide.
            probes = np.argsort(np.argsort(self._marks, axis=1), axis=1) / len(self._weights)
            sums = [
                [weights @ mean, weights @ square, *(probes[:, part] * weights @ mean)]
                for part, weights, _, mean, square in self._chunks()
            ]
            self.infectivity, self.square, *others = np.sum(sums, axis=0)
            profiles += [self.infectivity, self.square, *others]
        self.drift = np.zeros(len(self.survival))
        for profile in profiles:
            changes = np.abs(np.diff(profile)) / (profile.max() or 1)
            self.drift[: len(changes)] = np.maximum(
                self.drift[: len(changes)], np.maximum.accumulate(changes[::-1])[::-1]
            )

    def _infectious_steps(self) -> int:
        """The age in steps beyond which the infectivity no longer changes."""
        marks, weights, offsets = self.stay.rule(256)
        ages = self.step * (np.arange(len(self.survival)) + offsets[:, None])
        values = self.stay.values(ages, marks) * (ages < marks[0, :, None])
        changing = np.flatnonzero(weights @ np.abs(values - values[:, -1:]) > _NEGLIGIBLE * (weights @ values).max())
        return len(self.survival) if self.stay.duration else min(changing.max(initial=0) + 2, len(self.survival))

    def _chunks(self) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
        """For a few marks at a time: their weights, and their presence, mean λ and mean λ² in each step."""
        size = max(2**17 // self._length, 1)
        for first in range(0, len(self._weights), size):
            part = slice(first, first + size)
            marks, offsets = self._marks[:, part], self._offsets[part, None] / 2
            present = self._presence(marks, self._length)
            # Each mark looks at its own two ages in a step, so that jumps in age are averaged and not missed.
            starts = np.arange(self._length)
            early, late = (self.stay.values(self.step * (starts + present * s), marks) for s in (offsets, 1 - offsets))
            yield part, self._weights[part], marks, present * (early + late) / 2, present * (early**2 + late**2) / 2

    def _presence(self, marks: Array, length: int) -> Array:
        return np.clip(marks[0, :, None] / self.step - np.arange(length), 0, 1)

    @cached_property
    def products(self) -> Array:
        """E[λ(age) · present(later age)] and E[λ(age) · λ(later age)], as (which, age, later age)."""
        length = len(self.survival) if self.stay.duration else self._length
        check_memory(32 * self._length * length, "Use a shorter run, or an infectivity that ends sooner.")
        products = np.zeros((2, self._length, length))
        for _, weights, marks, mean, _ in self._chunks():
            products += (mean.T * weights) @ np.stack([self._presence(marks, length), mean])
        np.fill_diagonal(products[0], self.infectivity)  # whoever is infectious is present
        return products

    def exactly(self, age: float) -> tuple[float, float, float]:
        """The survival, infectivity and square at one age: those of the initial members at that time."""
        survival = self.stay.duration.survival(age * JUST_AFTER) if self.stay.duration else 1.0
        if self.stay.infectivity is None:
            return survival, 0.0, 0.0
        weights = self._weights * (self._marks[0] > age * JUST_AFTER)
        values = self.stay.values(np.full(len(weights), age), self._marks)
        return survival, float(weights @ values), float(weights @ values**2)


def at(profile: Array, ages: Array | float) -> Array:
    """A profile at ages in steps. Those who enter late in a step have age −1, which counts as 0."""
    return np.asarray(np.interp(ages, np.arange(len(profile)), profile))
