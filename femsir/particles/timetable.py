"""Drawing the contact times of individuals with memory, and making an `event_queue` of them.

An individual proposes contacts at a rate proportional to its infectivity. Given its duration and traits that is a
Poisson process, which is drawn here by thinning, for many individuals at once and with the true infectivity. What lies
ahead in such a process does not depend on its past, so it can be drawn afresh whenever the engine stops.

Someone who changes group keeps those, but may take on another infectivity. So the contacts are thinned once for
each of the infectivities that it could come to have, and `event_queue` heeds the one that it has at the time.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from femsir.arrays import Array
from femsir.compiled.layout import NOBODY
from femsir.compiled.stays import JUST_AFTER, Stay
from femsir.particles.event_queue import NO_TICKET, UNUSED, EventQueue
from femsir.particles.marks import Family, Tickets, joined
from femsir.runtime.resources import check_memory

BYTES_PER_INDIVIDUAL = 300

# A supply of contacts that was outgrown is renewed at this many times the demand.
_HEADROOM = 1.3
_BATCH = 2**16
_LEAST_SPARES = 32


class Timetable:
    """The individuals with memory in one run.

    Args:
        holders: the holders of the first members of each row with memory.
        copies: how many runs share the machine's memory.

    Attributes:
        queue: what the event loop reads and changes. `renew` replaces it.
    """

    def __init__(
        self,
        families: Sequence[Family],
        rows: int,
        holders: dict[int, Array],
        rng: np.random.Generator,
        copies: int,
    ) -> None:
        self._families = list(families)
        self._rng = rng
        self._copies = copies
        self._spares = {row: _LEAST_SPARES + len(given) // 4 for row, given in holders.items()}
        self._tickets = [family.tickets(holders, 0.0, rng) for family in families]
        self.queue = _empty_queue(families, rows, self._tickets)

    def is_due(self, time: float) -> bool:
        return bool(self.queue.size[0]) and self.queue.due[0] <= time

    def infectivity(self, row: int, time: float) -> tuple[Array, Array]:
        """The holders whose infectivity is summed in this row of the state, and their infectivities now."""
        k, stay = self._summed_in(row)
        members = self._members(k)
        members = members.take(np.flatnonzero(members.row == stay.compartment))
        return members.holder, stay.values(time - members.entered, members.marks)

    def most_infectivity(self, row: int) -> float:
        """A bound on their sum, until the queue is renewed."""
        return float(self._tickets[self._summed_in(row)[0]].bound.sum())

    def _summed_in(self, row: int) -> tuple[int, Stay]:
        return next((k, stay) for k, family in enumerate(self._families) for stay in family.stays if stay.row == row)

    def renew(self, time: float, end: float) -> None:
        """Make the `queue` from `time` to `end`, with enough contacts for what the engine last demanded."""
        old = self.queue
        members = [self._members(k) for k in range(len(self._families))]
        self._plan_spares(members, time)
        supply = self._supply()
        spare = np.full(len(supply), NO_TICKET)
        spare_end = spare.copy()
        columns = max(len(family.infectious) for family in self._families)
        ages, applies, lengths = [], [], []
        issued = 0
        for k, family in enumerate(self._families):
            issued += len(members[k].holder)
            for row in family.rows:
                spare[row] = issued
                issued += self._spares[row]
                spare_end[row] = issued
            nobody = {row: np.full(self._spares[row], UNUSED) for row in family.rows}
            self._tickets[k] = joined([members[k], family.tickets(nobody, time, self._rng)])

            counts, contact_ages, contact_applies = self._contacts(k, time, end, supply[family.rows[0]])
            last_contacts = counts.cumsum()
            lengths.append(counts + 1)
            ages.append(np.insert(contact_ages, last_contacts, self._tickets[k].marks[0] / JUST_AFTER))
            if columns > 1:
                padded = np.pad(contact_applies, [(0, 0), (0, columns - contact_applies.shape[1])])
                applies.append(np.insert(padded, last_contacts, True, axis=0))

        queue = old._replace(
            spare=spare,
            spare_end=spare_end,
            supply=supply,
            ages=np.concatenate(ages),
            applies=np.concatenate(applies) if applies else old.applies,
            **_holdings(self._tickets),
        )
        self.queue = _with_heap(queue, np.concatenate(lengths), time, end)

    def _members(self, k: int) -> Tickets:
        """Those who are in family k now."""
        first = sum(len(tickets.holder) for tickets in self._tickets[:k])
        part = slice(first, first + len(self._tickets[k].holder))
        queue = self.queue
        now = self._tickets[k]._replace(holder=queue.holder[part], row=queue.row[part], entered=queue.entered[part])
        return now.take(np.flatnonzero(now.holder != UNUSED))

    def _plan_spares(self, members: Sequence[Tickets], time: float) -> None:
        """Follow the demand for new tickets, and refuse more of them than fit in memory."""
        queue = self.queue
        ran_out = (queue.spare == queue.spare_end)[queue.spare != NO_TICKET].any()
        for family, present in zip(self._families, members, strict=True):
            most = (2**20 + len(present.holder)) // len(family.rows)
            for row in family.rows:
                if queue.spare[row] != NO_TICKET:
                    used = self._spares[row] - (queue.spare_end[row] - queue.spare[row])
                    wanted = max(3 * used, self._spares[row]) if ran_out else _LEAST_SPARES + 3 * used // 2
                    self._spares[row] = int(wanted)
                self._spares[row] = min(self._spares[row], most)
        count = sum(len(present.holder) for present in members)
        check_memory(
            self._copies * BYTES_PER_INDIVIDUAL * count,
            f"By t = {time:.4g}, {count:,} individuals have a duration or an infection age to remember. "
            'Use fewer individuals or workers, an earlier end, or engine = "leap".',
        )

    def _supply(self) -> Array:
        """The rate of contacts to draw in each row. It is the same throughout a family."""
        supply = np.zeros(len(self.queue.supply))
        for family in self._families:
            demand = self.queue.demand[family.rows].max()
            before = self.queue.supply[family.rows[0]]
            outgrown = 0 < before < demand
            supply[family.rows] = _HEADROOM * demand if outgrown else max(demand, min(before, 2 * demand))
        return supply

    def _contacts(self, k: int, time: float, end: float, supply: float) -> tuple[Array, Array, Array]:
        """The contacts that the members of family k propose, in order of ticket and age.

        Returns:
            their number (ticket,), their ages (contact,), and under which infectivities they apply (contact, column).
        """
        family, tickets = self._families[k], self._tickets[k]
        owners = [np.empty(0, int)]
        ages = [np.empty(0)]
        applies = [np.empty((0, len(family.infectious)), bool)]
        if not (family.infectious and supply):
            return np.zeros(len(tickets.holder), int), ages[0], applies[0]
        youngest = time - tickets.entered
        oldest = np.minimum(end - tickets.entered, tickets.marks[0] / JUST_AFTER)
        spans = np.maximum(oldest - youngest, 0)
        expected = supply * tickets.bound * spans
        check_memory(8 * expected.sum(), "Use fewer individuals, more output times or a smaller infection rate.")
        counts = self._rng.poisson(expected)
        cuts = np.searchsorted(counts.cumsum(), np.arange(0, counts.sum() + _BATCH, _BATCH), "right")
        for first, last in pairwise(cuts):
            offsets = np.repeat(np.arange(last - first), counts[first:last])
            # Sorting by ticket and share together leaves each ticket's shares in order.
            shares = np.sort(offsets + self._rng.random(len(offsets))) - offsets
            who = first + offsets
            when = youngest[who] + spans[who] * shares
            marks = tickets.marks.take(who, axis=1)
            values = np.array([stay.values(when, marks) for stay in family.infectious])  # (column, contact)
            bounds = tickets.bound[who]
            if (values > bounds).any():
                self._look_closer(k)
                return self._contacts(k, time, end, supply)
            accepted = self._rng.random(len(who)) * bounds < values
            kept = np.flatnonzero(accepted.any(axis=0))
            owners.append(who[kept])
            ages.append(when[kept])
            applies.append(accepted.take(kept, axis=1).T)
        counts = np.bincount(np.concatenate(owners), minlength=len(tickets.holder))
        return counts, np.concatenate(ages), np.concatenate(applies)

    def _look_closer(self, k: int) -> None:
        """An infectivity was found above its bound."""
        family = self._families[k] = self._families[k].sampled_closer()
        self._tickets[k] = self._tickets[k]._replace(bound=family.bounds(self._tickets[k].marks))


def _holdings(tickets: Sequence[Tickets]) -> dict[str, Array]:
    """The queue's columns that say who holds each ticket."""
    return {
        "holder": np.concatenate([np.empty(0, np.int64), *(part.holder for part in tickets)]),
        "row": np.concatenate([np.empty(0, np.int64), *(part.row for part in tickets)]),
        "entered": np.concatenate([np.empty(0), *(part.entered for part in tickets)]),
    }


def _empty_queue(families: Sequence[Family], rows: int, tickets: Sequence[Tickets]) -> EventQueue:
    """A queue with the first members, and no events yet."""
    to = np.full(rows, NOBODY)
    column = np.zeros(rows, np.int64)
    for family in families:
        infectivities = [stay.infectivity for stay in family.infectious]
        for stay in family.stays:
            to[stay.compartment] = stay.to
            column[stay.compartment] = infectivities.index(stay.infectivity) if stay.infectivity else 0
    no_tickets = np.full(rows, NO_TICKET)
    no_integers = np.empty(0, np.int64)
    return EventQueue(
        to=to,
        spare=no_tickets,
        spare_end=no_tickets,
        supply=np.zeros(rows),
        demand=np.zeros(rows),
        column=column,
        cursor=no_integers,
        end=no_integers,
        ages=np.empty(0),
        applies=np.empty((0, 1), bool),
        due=np.empty(0),
        queued=no_integers,
        size=np.zeros(1, np.int64),
        **_holdings(tickets),
    )


def _with_heap(queue: EventQueue, lengths: Array, time: float, end: float) -> EventQueue:
    """The queue with each ticket at the first of its events, of which it has `lengths` many."""
    ends = lengths.cumsum()
    cursors = ends - lengths
    in_use = queue.holder != UNUSED
    due = np.where(in_use, np.maximum(queue.entered + queue.ages[cursors], time), np.inf)
    soon = np.flatnonzero(due <= end)
    heap = soon[np.argsort(due[soon], kind="stable")]  # a sorted array is a heap
    room = np.zeros(len(in_use) - np.count_nonzero(in_use), np.int64)
    queued = np.concatenate([heap, room])
    return queue._replace(cursor=cursors, end=ends, due=due[queued], queued=queued, size=np.array([len(heap)]))
