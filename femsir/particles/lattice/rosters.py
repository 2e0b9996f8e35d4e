"""Who is at each node, for the mesh engine's rows with memory: a list of tickets for each entry."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.event_queue import UNUSED
from femsir.runtime.jit import inlined, subroutine
from femsir.runtime.records import record


@record
class Rosters(NamedTuple):
    """Lists in one arena. A list that outgrows its room moves to twice as much at the arena's end.

    Attributes:
        first, room: (entry,) where its list begins, and how long it may grow. Its length is the entry's head count.
        rank: (ticket,) its place in its list.
        used: (2,) how much of the arena is taken, and the largest room.
    """

    arena: Array
    first: Array
    room: Array
    rank: Array
    used: Array


def make_rosters(holders: Array, entries: int) -> Rosters:
    """For tickets that are held at these entries, or UNUSED."""
    tickets = np.flatnonzero(holders != UNUSED)
    tickets = tickets[np.argsort(holders[tickets], kind="stable")]
    entry_of = holders[tickets]
    counts = np.bincount(entry_of, minlength=entries)
    room = counts + counts // 2
    first = room.cumsum() - room
    tickets_before = counts.cumsum() - counts
    rank = np.zeros(len(holders), np.int64)
    rank[tickets] = np.arange(len(tickets)) - tickets_before[entry_of]
    arena = np.empty(8 * len(holders) + 4 * entries + 8, np.int64)
    arena[first[entry_of] + rank[tickets]] = tickets
    return Rosters(arena, first, room, rank, np.array([room.sum(), room.max()]))


NO_ROSTERS = make_rosters(np.empty(0, np.int64), 1)


@inlined
def is_cramped(rosters: Rosters) -> bool:
    """Whether the next list to grow might not fit."""
    return rosters.used[0] + 2 * rosters.used[1] + 4 > len(rosters.arena)


@inlined
def strike(rosters: Rosters, entry: int, count: int, ticket: int) -> None:
    """Take a ticket off a list of `count`."""
    last = rosters.arena[rosters.first[entry] + count - 1]
    rosters.arena[rosters.first[entry] + rosters.rank[ticket]] = last
    rosters.rank[last] = rosters.rank[ticket]


@subroutine
def enrol(rosters: Rosters, entry: int, count: int, ticket: int) -> None:
    """Add a ticket to a list of `count`."""
    if count == rosters.room[entry]:
        for k in range(count):
            rosters.arena[rosters.used[0] + k] = rosters.arena[rosters.first[entry] + k]
        rosters.first[entry] = rosters.used[0]
        rosters.room[entry] = 2 * count + 4
        rosters.used[0] += rosters.room[entry]
        rosters.used[1] = max(rosters.used[1], rosters.room[entry])
    rosters.arena[rosters.first[entry] + count] = ticket
    rosters.rank[ticket] = count
