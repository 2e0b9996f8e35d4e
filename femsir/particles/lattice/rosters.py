"""Who is at each node, for the mesh engine's compartments with memory: a list of tickets for each entry."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import inlined, subroutine


class Rosters(NamedTuple):
    """Lists in one arena. A list that outgrows its room moves to twice as much at the arena's end.

    Attributes:
        first, room: by entry. The length of its list is its head count.
        rank: each ticket's place in its list.
        used: how much of the arena is taken, and the largest room.
    """

    arena: Array
    first: Array
    room: Array
    rank: Array
    used: Array


def make_rosters(holder: Array, entries: int) -> Rosters:
    """For tickets that are at these entries, or at −1 if they are not in use."""
    tickets = np.flatnonzero(holder >= 0)
    tickets = tickets[np.argsort(holder[tickets], kind="stable")]
    counts = np.bincount(holder[tickets], minlength=entries)
    room = counts + counts // 2
    first, rank = room.cumsum() - room, np.zeros(len(holder), np.int64)
    rank[tickets] = np.arange(len(tickets)) - (counts.cumsum() - counts)[holder[tickets]]
    arena = np.empty(8 * len(holder) + 4 * entries + 8 if len(holder) else 0, np.int64)
    arena[first[holder[tickets]] + rank[tickets]] = tickets
    return Rosters(arena, first, room, rank, np.array([room.sum(), room.max()]))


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
        rosters.first[entry], rosters.room[entry] = rosters.used[0], 2 * count + 4
        rosters.used[0] += rosters.room[entry]
        rosters.used[1] = max(rosters.used[1], rosters.room[entry])
    rosters.arena[rosters.first[entry] + count] = ticket
    rosters.rank[ticket] = count
