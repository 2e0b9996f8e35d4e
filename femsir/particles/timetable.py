"""Drawing the durations, traits and contact times of individuals with memory.

An individual proposes contacts at a rate proportional to its infectivity. Given its marks that is a Poisson
process, which is drawn here by thinning, for many individuals at once and with the true infectivity. What lies
ahead in such a process does not depend on its past, so it can be drawn afresh whenever the engine stops.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.model import Model
from femsir.compiled.stays import JUST_AFTER, Stay
from femsir.errors import InputError
from femsir.particles.event_queue import Agenda
from femsir.runtime.resources import check_memory

BYTES_PER_INDIVIDUAL = 300

_HEADROOM = 1.3
_SAMPLES = (4, 8, 16, 32, 64, 256, 1024, 4096)
_BATCH = 2**16


def _peaks(stay: Stay, marks: Array, until: float, samples: int) -> Array:
    """The largest infectivity seen at so many ages of each individual, closer together while it is young."""
    shares = np.linspace(0, 1, samples) ** 2
    size = max(_BATCH // samples, 1)
    batches = (marks[:, first : first + size] for first in range(0, marks.shape[1], size))
    return np.concatenate(
        [[], *(stay.values(np.minimum(m[0], until)[:, None] * shares, m).max(axis=1) for m in batches)]
    )


def samples_needed(stay: Stay, until: float) -> int:
    """How many ages it takes to see the peak of an individual's infectivity."""
    if stay.infectivity is None:
        return 0
    marks = stay.rule(256)[0]
    peaks = _peaks(stay, marks, until, 2 * _SAMPLES[-1])
    enough = (n for n in _SAMPLES if (1.2 * _peaks(stay, marks, until, n) >= peaks).all())
    return next(enough, _SAMPLES[-1])


class Members(NamedTuple):
    """Those in one compartment with memory. `bounds` are on their infectivities."""

    holder: Array
    entered: Array
    marks: Array
    bounds: Array

    def take(self, which: Array) -> "Members":
        return Members(*(column[..., which] for column in self))


class Timetable:
    """The individuals with memory in one run.

    Args:
        samples: `samples_needed` for each stay.
        holders: for each stay, the holders of its initial members.
    """

    def __init__(
        self, model: Model, until: float, samples: Sequence[int], holders: Sequence[Array], rng: np.random.Generator
    ) -> None:
        self._stays, self._until, self._samples, self._rng = model._stays, until, list(samples), rng
        self._tickets = [self._drawn(k, given) for k, given in enumerate(holders)]
        self._spares = [32 + len(given) // 4 for given in holders]
        count = len(model._names)
        to, none, empty = np.full(count, -1), np.full(count, -1), np.empty(0, np.int64)
        for stay in self._stays:
            to[stay.compartment] = stay.to
        holder = np.concatenate([empty, *holders])
        times = np.zeros(len(holder))
        self.agenda = Agenda(
            to,
            none,
            none,
            np.zeros(count),
            np.zeros(count),
            holder,
            times,
            empty,
            empty,
            np.empty(0),
            np.empty(0),
            empty,
            np.zeros(1, np.int64),
        )

    def _drawn(self, k: int, holders: Array) -> Members:
        marks = self._stays[k].draw(self._rng, len(holders))
        return Members(holders, np.zeros(len(holders)), marks, self._bounds(k, marks))

    def _bounds(self, k: int, marks: Array) -> Array:
        if not self._samples[k]:
            return np.zeros(marks.shape[1])
        return _HEADROOM * _peaks(self._stays[k], marks, self._until, self._samples[k])

    def _members(self, k: int) -> Members:
        """Those who are in stay k now."""
        first = sum(len(tickets.holder) for tickets in self._tickets[:k])
        part = slice(first, first + len(self._tickets[k].holder))
        now = self._tickets[k]._replace(holder=self.agenda.holder[part], entered=self.agenda.entered[part])
        return now.take(np.flatnonzero(now.holder >= 0))

    def infectivity(self, row: int, time: float) -> tuple[Array, Array]:
        """The holders in the compartment with this row of infectivity, and their infectivities now."""
        k = [stay.row for stay in self._stays].index(row)
        members = self._members(k)
        return members.holder, self._stays[k].values(time - members.entered, members.marks)

    def is_due(self, time: float) -> bool:
        return bool(self.agenda.size[0]) and self.agenda.due[0] <= time

    def renew(self, time: float, end: float) -> None:
        """Make the `agenda` from `time` to `end`, with enough contacts for what the engine last demanded."""
        old, present = self.agenda, [self._members(k) for k in range(len(self._stays))]
        outgrown = (old.demand > old.supply) & (old.supply > 0)
        supply = np.where(
            outgrown, _HEADROOM * old.demand, np.maximum(old.demand, np.minimum(old.supply, 2 * old.demand))
        )
        spare, spare_end = np.full((2, len(supply)), -1)
        ages, counts, first = [], [], 0
        for k, (stay, members) in enumerate(zip(self._stays, present, strict=True)):
            c = stay.compartment
            unused = old.spare_end[c] - old.spare[c]
            if old.spare[c] >= 0:
                self._spares[k] = 3 * self._spares[k] if unused == 0 else 32 + 3 * (self._spares[k] - unused) // 2
            self._spares[k] = min(self._spares[k], 2**20 + len(members.holder))
            newcomers = self._drawn(k, np.full(self._spares[k], -1))._replace(entered=np.full(self._spares[k], time))
            self._tickets[k] = Members(
                *(np.concatenate(pair, axis=-1) for pair in zip(members, newcomers, strict=True))
            )
            spare[c], spare_end[c] = first + len(members.holder), (first := first + len(self._tickets[k].holder))

            owners, contacts = self._contacts(k, time, end, supply[c])
            counts.append(np.bincount(owners, minlength=len(self._tickets[k].holder)))
            ages.append(np.insert(contacts, counts[-1].cumsum(), self._tickets[k].marks[0] / JUST_AFTER))

        holder, entered = (np.concatenate([getattr(t, name) for t in self._tickets]) for name in ("holder", "entered"))
        sizes, all_ages = np.concatenate(counts) + 1, np.concatenate(ages)
        ends = sizes.cumsum()
        due = np.where(holder >= 0, np.maximum(entered + all_ages[ends - sizes], time), np.inf)
        soon = np.flatnonzero(due <= end)
        queued = np.pad(soon[np.argsort(due[soon], kind="stable")], (0, sum(self._spares)))  # sorted, it is a heap
        size = np.array([len(soon)])
        self.agenda = Agenda(
            old.to,
            spare,
            spare_end,
            supply,
            old.demand,
            holder,
            entered,
            ends - sizes,
            ends,
            all_ages,
            due[queued],
            queued,
            size,
        )

    def _contacts(self, k: int, time: float, end: float, supply: float) -> tuple[Array, Array]:
        """The tickets and ages of the contacts that stay k's members propose, in order of ticket and age."""
        stay, tickets = self._stays[k], self._tickets[k]
        youngest = time - tickets.entered
        spans = np.maximum(np.minimum(end - tickets.entered, tickets.marks[0] / JUST_AFTER) - youngest, 0)
        counts = self._rng.poisson(supply * tickets.bounds * spans)
        check_memory(8 * counts.sum(), "Use fewer individuals, more output times or a smaller infection rate.")
        owners, ages = [np.empty(0, int)], [np.empty(0)]
        cuts = np.searchsorted(counts.cumsum(), np.arange(0, counts.sum() + _BATCH, _BATCH), "right")
        for first, last in pairwise(cuts):
            who = np.repeat(np.arange(first, last), counts[first:last])
            # Sorting by ticket and share together leaves each ticket's shares in order.
            when = youngest[who] + spans[who] * (np.sort(who - first + self._rng.random(len(who))) - (who - first))
            values, bounds = stay.values(when, tickets.marks.take(who, axis=1)), tickets.bounds[who]
            if (values > bounds).any():
                self._look_closer(k)
                return self._contacts(k, time, end, supply)
            accepted = self._rng.random(len(who)) * bounds < values
            owners.append(who[accepted])
            ages.append(when[accepted])
        return np.concatenate(owners), np.concatenate(ages)

    def _look_closer(self, k: int) -> None:
        field = self._stays[k].infectivity
        if field and self._samples[k] >= _SAMPLES[-1]:
            raise InputError(f"{field.key}: it has a peak too narrow to simulate. Widen it, or cap it with min(...).")
        self._samples[k] *= 2
        self._tickets[k] = self._tickets[k]._replace(bounds=self._bounds(k, self._tickets[k].marks))
