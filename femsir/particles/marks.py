"""Drawing the *marks* of individuals with memory, their durations and traits, and bounding their infectivities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.stays import Stay
from femsir.errors import InputError

# A bound on an infectivity exceeds its samples by this factor.
_HEADROOM = 1.3
# How many ages may be sampled in looking for the peak of an infectivity.
_SAMPLES = (4, 8, 16, 32, 64, 256, 1024, 4096)
_BATCH = 2**16


class Tickets(NamedTuple):
    """The tickets of one family. `marks` is (mark, ticket), and `bound` is on the infectivity; see `EventQueue`."""

    holder: Array
    row: Array
    entered: Array
    marks: Array
    bound: Array

    def take(self, which: Array) -> "Tickets":
        return Tickets(*(column.take(which, axis=-1) for column in self))


def joined(parts: Sequence[Tickets]) -> Tickets:
    return Tickets(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))


class Family(NamedTuple):
    """The stays between which an individual can pass by a change of group alone. Without groups, one stay.

    Attributes:
        infectious: one stay for each different infectivity among them that varies with age or marks.
        samples: at how many ages to look for an individual's peak of infectivity.
        until: the end of the run, which no age exceeds.
    """

    stays: list[Stay]
    infectious: list[Stay]
    samples: int
    until: float

    @property
    def rows(self) -> list[int]:
        return [stay.compartment for stay in self.stays]

    def tickets(self, holders: dict[int, Array], time: float, rng: np.random.Generator) -> Tickets:
        """New tickets for these holders in each row."""
        counts = [len(holders[row]) for row in self.rows]
        marks = np.hstack([stay.draw(rng, count) for stay, count in zip(self.stays, counts, strict=True)])
        return Tickets(
            holder=np.concatenate([holders[row] for row in self.rows]),
            row=np.repeat(self.rows, counts),
            entered=np.full(sum(counts), time),
            marks=marks,
            bound=self.bounds(marks),
        )

    def bounds(self, marks: Array) -> Array:
        """On each individual's infectivity, at any age and in any of the groups."""
        bounds = np.zeros(marks.shape[1])
        for stay in self.infectious:
            bounds = np.maximum(bounds, _HEADROOM * _peaks(stay, marks, self.until, self.samples))
        return bounds

    def sampled_closer(self) -> "Family":
        """With twice as many samples, if it may have more."""
        field = self.infectious[0].infectivity
        if field and self.samples >= _SAMPLES[-1]:
            raise InputError(f"{field.key}: it has a peak too narrow to simulate. Widen it, or cap it with min(...).")
        return self._replace(samples=2 * self.samples)


def families_of(model: CompiledModel, until: float) -> list[Family]:
    linked = np.zeros((model.layout.densities, model.layout.densities), bool)
    for event in model.events:
        if event.keeps_clock:
            linked[event.origin, event.to] = True
    labels = csgraph.connected_components(linked, directed=False)[1]
    families = []
    for label in dict.fromkeys(labels[stay.compartment] for stay in model.stays):
        stays = [stay for stay in model.stays if labels[stay.compartment] == label]
        infectious = list({stay.infectivity: stay for stay in stays if stay.infectivity}.values())
        samples = max((_samples_needed(stay, until) for stay in infectious), default=0)
        families.append(Family(stays, infectious, samples, until))
    return families


def _peaks(stay: Stay, marks: Array, until: float, samples: int) -> Array:
    """The largest infectivity seen at so many ages of each individual, closer together while it is young."""
    shares = np.linspace(0, 1, samples) ** 2
    size = max(_BATCH // samples, 1)
    peaks = np.empty(marks.shape[1])
    for first in range(0, len(peaks), size):
        batch = marks[:, first : first + size]
        ages = np.minimum(batch[0], until)[:, None] * shares  # (individual, sample)
        peaks[first : first + size] = stay.values(ages, batch).max(axis=1)
    return peaks


def _samples_needed(stay: Stay, until: float) -> int:
    """How many ages it takes to see the peak of an individual's infectivity."""
    marks = stay.rule(256)[0]
    peaks = _peaks(stay, marks, until, 2 * _SAMPLES[-1])
    enough = (count for count in _SAMPLES if (1.2 * _peaks(stay, marks, until, count) >= peaks).all())
    return next(enough, _SAMPLES[-1])
