"""Sorting individuals into bins, so that a contact need only look in those near it.

The lists are made anew for each window of time, by a counting sort. Within a window nobody is moved to another bin:
the kernels' bounds between bins allow for that much motion.

Where people are born, arrive, die or change the group that they are listed under, each list has a few spare slots.
An empty slot counts as a candidate who is always rejected, so the bounds hold whoever comes and goes. A list that
runs out of them ends the window.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import tabulate
from femsir.particles.free.motion.brownian import clock_reading, folded, side_of
from femsir.particles.free.rules import LISTED, NONE, SKIPPED, Pools, Rules
from femsir.particles.free.state import CHUNK, LEAST_SPARE_SLOTS, CellLists, People, bin_at, bucket_of, update
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import fill_normal

_unsigned_32: Callable[[Any], int] = np.uint32  # type: ignore[assignment]


@subroutine
def sort_into_lists(rules: Rules, people: People, lists: CellLists, rng: Array, time: float) -> None:
    """Bring the cases and the candidates up to date, list the candidates, and bound the crowd around each bin."""
    if len(rules.pools.kernel):
        count = _find_keys(rules, people, lists, rng, time)
        _fill_lists(lists, count, rules.pools.are_open)
        _bound_crowds(rules, lists)


@inlined
def _find_keys(rules: Rules, people: People, lists: CellLists, rng: Array, time: float) -> int:
    """Put the candidates and their keys in `lists.sorting`, and return their number.

    Both selections write every entry and count only those that are kept, which spares a branch.
    """
    pools = rules.pools
    individuals, keys = lists.sorting[0], lists.sorting[1]
    updated = 0
    for who in range(len(people.places)):
        individuals[updated] = who
        updated += pools.roles[bucket_of(people, who)] != SKIPPED
    for bucket in range(len(lists.readings)):
        lists.readings[bucket] = clock_reading(rules.motion, bucket, time)

    count = 0
    for first in range(0, updated, CHUNK):
        chunk = individuals[first : min(first + CHUNK, updated)]
        bins = keys[first:]
        if rules.motion.geometry.is_mesh:
            for k in range(len(chunk)):
                update(rules.motion, people, rng, integer(chunk[k]), time)
                bins[k] = bin_at(rules.bins, people, integer(chunk[k]))
        else:
            _update_in_box(rules, people, lists, rng, chunk, bins)
        for k in range(len(chunk)):
            who = _unsigned_32(chunk[k])
            bucket = bucket_of(people, who)
            individuals[unsigned(count)] = who
            keys[unsigned(count)] = bins[k] * pools.lists + pools.list_of[bucket]
            count += pools.roles[bucket] == LISTED
    return count


@inlined
def _update_in_box(rules: Rules, people: People, lists: CellLists, rng: Array, chunk: Array, bins: Array) -> None:
    """`update` and `bin_at` for several individuals, in plain loops over one axis at a time, which is faster."""
    places = people.places
    dimension = unsigned(places.shape[1] - 1)
    deviations = lists.scratch[0, : len(chunk)]
    moves = lists.scratch[1, : len(chunk)]
    for k in range(len(chunk)):
        who = _unsigned_32(chunk[k])
        bucket = bucket_of(people, who)
        deviations[k] = 2 * rules.motion.diffusion[bucket] * (lists.readings[bucket] - places[who, dimension])
        places[who, dimension] = lists.readings[bucket]
        bins[k] = 0
    for k in range(len(chunk)):
        deviations[k] = np.sqrt(max(deviations[k], 0.0))
    for axis in range(dimension):
        side = side_of(rules.motion.geometry, axis)
        low = rules.bins.low[axis]
        scale = rules.bins.scale[axis]
        count = rules.bins.shape[axis]
        fill_normal(rng, moves)
        for k in range(len(chunk)):
            who = _unsigned_32(chunk[k])
            places[who, axis] = moves[k] = folded(places[who, axis] + deviations[k] * moves[k], side)
        for k in range(len(chunk)):
            bins[k] = bins[k] * count + np.int32(min(max((moves[k] - low) * scale, 0.0), count - 0.5))


@inlined
def _fill_lists(lists: CellLists, count: int, are_open: bool) -> None:
    individuals, keys = lists.sorting[0], lists.sorting[1]
    filled = lists.filled
    for key in range(len(filled)):
        filled[key] = 0
    for k in range(count):
        filled[np.uint32(keys[k])] += 1

    slots = 0
    for key in range(len(filled)):
        members = filled[key]
        lists.starts[key] = filled[key] = slots
        slots += members + (LEAST_SPARE_SLOTS + (members >> 2) if are_open else 0)
    for slot in range(lists.starts[-1] if are_open else 0):
        lists.listed[slot] = NONE

    for k in range(count):
        key = _unsigned_32(keys[k])
        lists.listed[unsigned(filled[key])] = individuals[k]
        if are_open:
            lists.slot_of[np.uint32(individuals[k])] = filled[key]
        filled[key] += 1


@inlined
def _bound_crowds(rules: Rules, lists: CellLists) -> None:
    pools = rules.pools
    for pool in range(len(pools.kernel)):
        for bin_ in range(len(lists.loads)):
            first, end = slots_of(rules.pools, lists.starts, pool, bin_)
            lists.loads[bin_] = (end - first) / rules.population
        largest = tabulate(rules.bins, pools.kernel[pool], lists.loads, lists.running[pool])
        power = pools.power[pool]
        lists.largest[pool] = largest**power
        for bin_ in range(len(lists.loads)):
            crowd = lists.running[pool, bin_, -1]
            lists.chances[pool, bin_] = (crowd / largest) ** power if crowd > 0 else 0.0


@inlined
def slots_of(pools: Pools, starts: Array, pool: int, bin_: int) -> tuple[int, int]:
    """The range of a pool's slots in one bin, given the lists' `starts`."""
    first_key = integer(bin_) * pools.lists
    first = starts[unsigned(first_key + pools.first_list[unsigned(pool)])]
    end = starts[unsigned(first_key + pools.end_list[unsigned(pool)])]
    return first, end


@inlined
def slot_at(pools: Pools, starts: Array, pool: int, bin_: int, share: float) -> int:
    """The slot at this share of the way through that range."""
    first, end = slots_of(pools, starts, pool, bin_)
    return first + integer(share * (end - first))


@inlined
def relist(rules: Rules, people: People, lists: CellLists, who: int, before: int) -> bool:
    """Follow the move of someone, who is up to date, out of the bucket `before`. Returns whether there was room."""
    pools = rules.pools
    bucket = bucket_of(people, who)
    is_wanted = pools.roles[bucket] == LISTED
    if is_wanted and pools.roles[before] == LISTED and pools.list_of[before] == pools.list_of[bucket]:
        return True
    if lists.listed[lists.slot_of[who]] == who:
        lists.listed[lists.slot_of[who]] = NONE
    if not is_wanted:
        return True
    key = bin_at(rules.bins, people, who) * pools.lists + pools.list_of[bucket]
    slot = lists.filled[key]
    if slot == lists.starts[key + 1]:
        return False
    lists.listed[slot] = who
    lists.slot_of[who] = slot
    lists.filled[key] += 1
    return True
