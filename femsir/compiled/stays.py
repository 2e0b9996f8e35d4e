"""Compartments with memory: those left after a drawn duration, or whose members differ in infectivity.

On entering one, an individual draws its *marks*: its duration, if there is one, and its traits.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.distributions import Distribution, stretched
from femsir.compiled.events.event import Change
from femsir.expressions.fields import Field

# A duration that ends within this share of an output time has ended by then.
JUST_AFTER = 1 + 1e-11


@dataclass(frozen=True, eq=False)
class Stay:
    """A compartment with memory.

    Attributes:
        compartment: its density row.
        duration: the law of the stay; None if only rates end it.
        to: the row that the duration leads to; NOBODY if it ends in death, or if there is no duration.
        changes: what the end of one individual's duration does to the densities and the counters.
        infectivity: a function of age and marks; None if it is a constant.
        row: where the state keeps this compartment's total infectivity, after the densities; −1 if constant.
    """

    compartment: int
    duration: Distribution | None
    to: int
    traits: tuple[Distribution, ...]
    infectivity: Field | None
    row: int
    changes: tuple[Change, ...] = ()
    _rules: dict[int, tuple[Array, Array, Array]] = dataclasses.field(default_factory=dict)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Marks, as (mark, individual). The first is the duration, which is infinite if there is none."""
        durations = self.duration.draw(rng, count) if self.duration else np.full(count, np.inf)
        return np.array([durations, *(trait.draw(rng, count) for trait in self.traits)])

    def rule(self, count: int) -> tuple[Array, Array, Array]:
        """Marks from Sobol' points and their weights, for taking expectations; and a uniform number for each."""
        if count not in self._rules:
            self._rules[count] = self._rule(count)
        return self._rules[count]

    def _rule(self, count: int) -> tuple[Array, Array, Array]:
        from scipy.stats import qmc

        drawn = [self.duration, *self.traits]
        random = [law for law in drawn if law and (law.atoms is None or len(law.atoms) > 1)]
        cube = qmc.Sobol(len(random) + 1, seed=0, bits=52).random(count).T
        marks = np.full((len(drawn), count), np.inf)
        weights = np.ones(count)
        for row, law in zip(marks, drawn, strict=True):
            if law:
                levels = cube[random.index(law)] if law in random else cube[-1]
                if law.atoms is None:
                    levels, factors = stretched(levels)
                    weights *= factors
                row[:] = law.quantile(levels)
        return marks, weights / weights.sum(), cube[-1]

    def values(self, ages: Array, marks: Array) -> Array:
        """The infectivity of individuals (the first axis of `ages`) at those ages, if they are still here."""
        assert self.infectivity is not None
        durations = marks[0].reshape(-1, *(ages.ndim - 1) * [1])
        # Formulas such as age/duration or a lognormal curve are undefined at the very ends, and continuous there.
        ages = np.clip(ages, 1e-100, np.maximum(durations * (1 - 1e-15), 1e-100))
        variables = np.empty((len(marks) + 1, *ages.shape))
        variables[0] = ages
        variables[1:] = marks.reshape(len(marks), *durations.shape)
        variables[1] = np.maximum(variables[1], 2e-100)
        return self.infectivity(variables.reshape(len(variables), -1).T).reshape(ages.shape)

    @cached_property
    def typical_duration(self) -> float:
        """The mean duration, leaving out its longest tenth so that it exists for any tail."""
        if self.duration is None:
            return np.inf
        values, weights = self.duration.rule
        cap = self.duration.quantile(np.array([0.9]))[0] or values[-1]
        return float(weights @ np.minimum(values, cap))

    def mean_profile(self, until: float) -> tuple[Array, Array]:
        """Ages that grow geometrically up to `until`, and a rough mean infectivity at each."""
        marks, weights, _ = self.rule(256)
        ages = np.geomspace(1e-5, 1, 400) * until
        present = ages < marks[0, :, None]  # (individual, age)
        return ages, weights @ (self.values(np.tile(ages, (256, 1)), marks) * present)
