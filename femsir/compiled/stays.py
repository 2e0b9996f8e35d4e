"""Compartments with memory: those left after a drawn duration, or whose members differ in infectivity.

On entering one, an individual draws its *marks*: its duration, if there is one, and its traits.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.distributions import Distribution, stretched
from femsir.compiled.events import Flow, Passage
from femsir.errors import InputError, located, shown
from femsir.expressions.fields import Field, Scope
from femsir.model import laws
from femsir.model.parts import Compartment

# A duration that ends within this share of an output time has ended by then.
JUST_AFTER = 1 + 1e-11


@dataclass(frozen=True, eq=False)
class Stay:
    """A compartment with memory.

    Attributes:
        duration, to: the law of the stay and where it leads; None and −1 if only rates end it.
        infectivity: a function of age and marks; None if it is a constant.
        row: where the state keeps this compartment's total infectivity, after the densities; −1 if constant.
    """

    compartment: int
    duration: Distribution | None
    to: int
    traits: tuple[Distribution, ...]
    infectivity: Field | None
    row: int
    _rules: dict[int, tuple[Array, Array, Array]] = dataclasses.field(default_factory=dict)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Marks, as (mark, individual). The first is the duration, which is infinite if there is none."""
        durations = self.duration.draw(rng, count) if self.duration else np.full(count, np.inf)
        return np.array([durations, *(trait.draw(rng, count) for trait in self.traits)])

    def rule(self, count: int) -> tuple[Array, Array, Array]:
        """Quasi-random marks with weights, for taking expectations; and a uniform number for each."""
        if count not in self._rules:
            self._rules[count] = self._rule(count)
        return self._rules[count]

    def _rule(self, count: int) -> tuple[Array, Array, Array]:
        from scipy.stats import qmc

        drawn = [self.duration, *self.traits]
        random = [law for law in drawn if law and (law.atoms is None or len(law.atoms) > 1)]
        cube = qmc.Sobol(len(random) + 1, seed=0, bits=52).random(count).T
        marks, weights = np.full((len(drawn), count), np.inf), np.ones(count)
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
        variables[0], variables[1:] = ages, marks.reshape(len(marks), *durations.shape)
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
        return ages, weights @ (self.values(np.tile(ages, (256, 1)), marks) * (ages < marks[0, :, None]))


def bind_stays(
    compartments: Mapping[str, Compartment], passages: Sequence[Passage], scope: Scope
) -> tuple[list[Stay], list[Flow], Array]:
    """The compartments with memory; the durations that are only rates; and each compartment's constant infectivity."""
    stays: list[Stay] = []
    flows, constants = [], np.zeros(len(compartments))
    for c, (name, compartment) in enumerate(compartments.items()):
        key, exits = f"compartments.{name}", [passage for passage in passages if passage.origin == c]
        if len(exits) > 1:
            raise InputError(
                f"{exits[1].key}: {name} already ends after the duration of {exits[0].key}. "
                "Only rates can compete with a duration; give this one a rate."
            )
        duration, to = (_duration(exits[0], scope), exits[0].to) if exits else (None, -1)
        traits = _traits(f"{key}.traits", compartment.traits, scope)
        field = scope.field(
            f"{key}.infectivity", compartment.infectivity, in_time=False, axes=("age", "duration", *traits)
        )
        if "duration" in field.term.uses and duration is None:
            raise InputError(f"{field.key}: it names duration, but no progression out of {name} has one; add it.")
        if duration and isinstance(exits[0].law, laws.Exponential) and "duration" not in field.term.uses:
            rate = 1 / scope.number(f"{duration.key}.mean", exits[0].law.mean)
            flows.append(Flow(exits[0].key, c, to, scope.field(duration.key, rate)))
            duration, to = None, -1
        # Where many stays are very short, the limit keeps its order only by following the infectivity as if it varied.
        brief = duration and duration.survival(1e-8 * duration.quantile(np.array([0.9]))[0]) < 1 - 1e-7
        if field.term.uses or (brief and field.at() > 0):
            row = len(compartments) + sum(stay.row >= 0 for stay in stays)
            stays.append(Stay(c, duration, to, tuple(traits.values()), field, row))
            _check_bounded(stays[-1], field)
        else:
            constants[c] = field.at()
            if duration:
                stays.append(Stay(c, duration, to, (), None, -1))
    return stays, flows, constants


def _duration(passage: Passage, scope: Scope) -> Distribution:
    law = Distribution(f"{passage.key}.duration", passage.law, scope)
    if law.lowest < 0:
        raise InputError(
            f"{law.key}: the law has mass below zero (from {law.lowest:g}), and a duration cannot be negative. "
            "Use a law on positive values, such as gamma or lognormal."
        )
    if law.survival(0) == 0:
        raise InputError(f"{law.key}: the duration is always zero. Make it positive, or remove the compartment.")
    return law


def _traits(key: str, traits: Any, scope: Scope) -> dict[str, Distribution]:
    if not isinstance(traits, Mapping | None):
        raise InputError(f"{key}: expected a table of names and laws, not {shown(traits)}.")
    for name in traits or {}:
        with located(f"{key}.{name}"):
            scope.check_new(name)
    return {name: Distribution(f"{key}.{name}", law, scope) for name, law in (traits or {}).items()}


def _check_bounded(stay: Stay, field: Field) -> None:
    """Refuse an infectivity that, for some typical individual, has a pole or grows for ever."""
    levels = (np.arange(1, 9)[:, None] * np.sqrt(np.arange(len(stay.traits) + 1) + 1.3) % 1 * 0.9 + 0.05).T
    drawn = [stay.duration, *stay.traits]
    marks = np.array([law.quantile(p) if law else np.full(8, np.inf) for law, p in zip(drawn, levels, strict=True)])
    if stay.duration:
        edges = marks[0, :, None] * np.linspace(0, 1, 2001)
    else:
        edges = np.tile(np.append(0, np.geomspace(1e-4, 100, 2000)), (8, 1))
        with np.errstate(all="ignore"):
            far = np.array([1e3, 1e6, 1e12, 1e24])
            variables = dict(zip(field.axes, [np.tile(far, 8), *marks.repeat(4, axis=1)], strict=True))
            try:
                late = np.broadcast_to(field.term.evaluate(variables), 32).reshape(8, 4)
            except OverflowError:
                late = np.zeros((8, 4))
        if np.isposinf(late).all(axis=0).any() or (late[:, 3] > 1.5 * np.fmax.reduce(late[:, :3], axis=1)).any():
            raise InputError(f"{field.key}: it grows without bound with age. Cap it, as in min(age, 10).")

    # Close in on each individual's peak. A bounded function stops rising; a pole does not.
    rows, peaks = np.arange(8), []
    for _ in range(8):
        values = stay.values((edges[:, 1:] + edges[:, :-1]) / 2, marks)
        top = values.argmax(axis=1)
        peaks.append(values[rows, top])
        low, high = edges[rows, np.maximum(top - 1, 0)], edges[rows, np.minimum(top + 2, edges.shape[1] - 1)]
        edges = np.linspace(low, high, 33, axis=1)
    rising = np.max(peaks, axis=0) > 1.2 * np.max(peaks[:4], axis=0)
    if rising.any():
        raise InputError(
            f"{field.key}: it is unbounded near age {low[rising][0]:.3g}. An individual's infectivity must be "
            "bounded; cap it, as in min(1/age, 100)."
        )
