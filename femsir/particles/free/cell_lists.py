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
from femsir.particles.contacts import MOST_AXES, tabulate
from femsir.particles.free.motion.brownian import clock_reading, folded, side_of
from femsir.particles.free.rules import LISTED, NONE, SKIPPED, Rules
from femsir.particles.free.state import CHUNK, LEAST_SPARE_SLOTS, CellLists, People, State, bin_at, bucket_of, update
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.vector_draws import fill_normals

_unsigned_32: Callable[[Any], int] = np.uint32  # type: ignore[assignment]


@separate
def sort_into_lists(rules: Rules, state: State, rng: Array, time: float) -> None:
    """Bring the cases and the candidates up to date, list the candidates, and bound the crowd around each bin."""
    if len(rules.pools.kernel):
        count = _find_keys(rules, state, rng, time)
        _fill_lists(state.lists, count, rules.pools.are_open)
        _bound_crowds(rules, state.lists)


@separate
def update_everyone(rules: Rules, state: State, rng: Array, time: float) -> None:
    population = len(state.people.places)
    for first in range(0, population, CHUNK):
        chunk = state.lists.chunk[0, : min(CHUNK, population - first)]
        for k in range(len(chunk)):
            chunk[k] = first + k
        _update_chunk(rules, state, rng, chunk, time)


@inlined
def _find_keys(rules: Rules, state: State, rng: Array, time: float) -> int:
    """Put the candidates and their keys in `lists.sorting`, and return their number.

    Both selections write every entry and count only those that are kept, which spares a branch.
    """
    people, lists = state.people, state.lists
    roles, list_of, lists_in_bin = rules.pools.roles, rules.pools.list_of, rules.pools.lists
    individuals, keys, bin_of = lists.sorting[0], lists.sorting[1], lists.bin_of
    chunk, bins = lists.chunk[0], lists.chunk[1]
    count = 0
    for first in range(0, len(people.places), CHUNK):
        size = 0
        for who in range(first, min(first + CHUNK, len(people.places))):
            chunk[unsigned(size)] = who
            size += roles[bucket_of(people, who)] != SKIPPED
        _update_chunk(rules, state, rng, chunk[:size], time)
        for k in range(size):
            member = _unsigned_32(chunk[k])
            bucket = bucket_of(people, member)
            bin_of[member] = bins[k]
            individuals[unsigned(count)] = member
            keys[unsigned(count)] = bins[k] * lists_in_bin + list_of[bucket]
            count += roles[bucket] == LISTED
    return count


@separate
def _update_chunk(rules: Rules, state: State, rng: Array, chunk: Array, time: float) -> None:
    """`update` these individuals, and put their bins in `lists.chunk[1]`."""
    people, lists, motion = state.people, state.lists, rules.motion
    bins = lists.chunk[1]
    if motion.geometry.is_mesh:
        for k in range(len(chunk)):
            update(motion, people, rng, integer(chunk[k]), time)
            bins[k] = bin_at(rules.bins, people, integer(chunk[k]))
    elif people.places.shape[1] == 3:  # the plane has a copy of the loops, in which the compiler knows the axes
        _update_in_box(rules, state, chunk, time, integer(2))
    else:
        _update_in_box(rules, state, chunk, time, people.places.shape[1] - 1)


@inlined
def _update_in_box(rules: Rules, state: State, chunk: Array, time: float, dimension: int) -> None:
    people, lists, motion = state.people, state.lists, rules.motion
    places, readings, diffusion = people.places, lists.readings, motion.diffusion
    deviations, coordinates = lists.scratch[0], lists.scratch[1:4]
    for bucket in range(len(readings)):
        readings[bucket] = clock_reading(motion, bucket, time)
    for k in range(len(chunk)):
        who = _unsigned_32(chunk[k])
        bucket = bucket_of(people, who)
        reading = readings[bucket]
        deviations[k] = diffusion[bucket] * (reading - places[who, unsigned(dimension)])
        places[who, unsigned(dimension)] = reading
        for axis in range(min(dimension, MOST_AXES)):
            coordinates[axis, k] = places[who, axis]
    _diffuse(rules, state, len(chunk))
    for k in range(len(chunk)):
        who = _unsigned_32(chunk[k])
        for axis in range(min(dimension, MOST_AXES)):
            places[who, axis] = coordinates[axis, k]


@separate
def _diffuse(rules: Rules, state: State, count: int) -> None:
    """Move the coordinates in `lists.scratch` and find their bins, by vector instructions."""
    scratch, bins = state.lists.scratch, state.lists.chunk[1]
    deviations, coordinates, normals = scratch[0], scratch[1:4], scratch[4:]
    for k in range(count):
        deviations[k] = np.sqrt(max(2 * deviations[k], 0.0))
        bins[k] = 0
    for axis in range(len(rules.bins.shape)):
        if axis % 2 == 0:
            fill_normals(state.streams, normals, count)
        side = side_of(rules.motion.geometry, axis)
        low, scale, bin_count = rules.bins.low[axis], rules.bins.scale[axis], np.int32(rules.bins.shape[axis])
        x, moves = coordinates[axis], normals[axis % 2]
        for k in range(count):
            x[k] = folded(x[k] + deviations[k] * moves[k], side)
            bins[k] = bins[k] * bin_count + np.int32(min(max((x[k] - low) * scale, 0.0), bin_count - 0.5))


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
        slot = filled[key]
        filled[key] = slot + 1
        lists.listed[unsigned(slot)] = individuals[k]
        if are_open:
            lists.slot_of[np.uint32(individuals[k])] = slot


@inlined
def _bound_crowds(rules: Rules, lists: CellLists) -> None:
    pools = rules.pools
    for pool in range(len(pools.kernel)):
        for bin_ in range(len(lists.loads)):
            slots = lists.slot_ranges[pool, bin_]
            slots.first = lists.starts[bin_ * pools.lists + pools.first_list[pool]]
            slots.count = lists.starts[bin_ * pools.lists + pools.end_list[pool]] - slots.first
            lists.loads[bin_] = slots.count / rules.population
        largest = tabulate(rules.bins, pools.kernel[pool], lists.loads, lists.running[pool])
        power = pools.power[pool]
        lists.largest[pool] = largest**power
        for bin_ in range(len(lists.loads)):
            crowd = lists.running[pool, bin_, -1]
            lists.chances[pool, bin_] = (crowd / largest) ** power if crowd > 0 else 0.0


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
