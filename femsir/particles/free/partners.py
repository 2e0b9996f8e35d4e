"""Whom a proposed contact reaches. `contacts` explains the method: a coin for each candidate, flipped until heads."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import MOST_AXES, gives_up, late_success, pick
from femsir.particles.envelopes import bounds_at, exact_value, exceeds
from femsir.particles.free.motion.brownian import folded, gap_along, separation, side_of
from femsir.particles.free.proposals import Batch
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import CellLists, People, State, bin_at, bucket_of, position_of, update
from femsir.runtime.intrinsics import prefetch
from femsir.runtime.jit import inlined, integer, separate, unsigned
from femsir.runtime.random_numbers import uniform

_LEAST_FLIPS = 256  # before it is asked whether looking at every candidate would be quicker


@separate
def pass_misses(rules: Rules, state: State, batch: Batch, cursor: int, stop: float) -> int:
    """Follow the proposals for as long as they are contacts whose one candidate is no partner. Returns the next.

    Most proposals are such. This does for them what `find_partner` would, in a loop that is several times as short.
    """
    if state.people.places.shape[1] == 3:  # the plane has a copy of the loop, in which the compiler knows the axes
        return _pass_misses(rules, state, batch, cursor, stop, integer(2))
    return _pass_misses(rules, state, batch, cursor, stop, state.people.places.shape[1] - 1)


@inlined
def _pass_misses(rules: Rules, state: State, batch: Batch, cursor: int, stop: float, dimension: int) -> int:
    places, buckets, listed = state.people.places, state.people.buckets.bucket_of, state.lists.listed
    proposals, proposers, candidates = batch.proposals, batch.proposers, batch.candidates
    family, event_of, diffusion = rules.channels.family, rules.channels.event_of, rules.motion.diffusion
    geometry, reaches = rules.motion.geometry, rules.functions.squared_reaches
    sides = (side_of(geometry, 0), side_of(geometry, min(1, dimension - 1)), side_of(geometry, dimension - 1))
    case_normals, other_normals = batch.normals[0], batch.normals[1]
    k = unsigned(cursor - 1)
    while True:
        k += unsigned(1)
        proposal = proposals[k]
        time = proposal.time
        if time >= stop or integer(proposal.end) - integer(proposal.first) != 1:
            return integer(k)
        candidate = candidates[proposal.first]
        case, other = proposers[k], listed[unsigned(candidate.slot)]
        if case == NONE or other == NONE:
            continue
        case_bucket, other_bucket = np.uint16(buckets[unsigned(case)]), np.uint16(buckets[unsigned(other)])
        if event_of[unsigned(family[proposal.channel]), other_bucket] == NONE:
            continue

        source, target = places[unsigned(case)], places[unsigned(other)]
        case_deviation = _deviation(source, dimension, diffusion[case_bucket], time)
        other_deviation = _deviation(target, dimension, diffusion[other_bucket], time)
        square = 0.0
        for axis in range(min(dimension, MOST_AXES)):
            draw = unsigned(dimension * integer(k) + axis)
            y = source[axis] = folded(source[axis] + case_deviation * case_normals[draw], sides[axis])
            x = target[axis] = folded(target[axis] + other_deviation * other_normals[draw], sides[axis])
            square += gap_along(x, y, sides[axis]) ** 2
        if square < reaches[candidate.pool]:
            prefetch(state.people.buckets.slots, other)
            envelope, ring = _ring_at(rules, rules.pools.kernel[candidate.pool], np.sqrt(square))
            if ring != NONE and candidate.level < bounds_at(rules.functions.table, envelope, time, ring)[1]:
                return integer(k)


@inlined
def _deviation(place: Array, dimension: int, diffusion: float, time: float) -> float:
    """Of the move of someone without a clock up to this time, which is noted in its place."""
    elapsed = time - place[unsigned(dimension)]
    place[unsigned(dimension)] = time
    return np.sqrt(2 * diffusion * elapsed)


@inlined
def find_partner(
    rules: Rules, state: State, batch: Batch, rng: Array, ask: Any, channel: int, k: int, case: int, time: float
) -> int:
    """The partner of a contact that a case proposes, or NONE. `k` is the proposal; NONE if it is from the queue."""
    people, lists = state.people, state.lists
    pool = unsigned(rules.channels.pool[channel])
    here = drawn = end = 0
    if k != NONE:
        proposal = batch.proposals[unsigned(k)]
        here, drawn, end = integer(proposal.bin), integer(proposal.first), integer(proposal.end)
    if drawn == end:
        here = bin_at(rules.bins, people, case)
        if uniform(rng) >= lists.chances[pool, here]:
            return NONE

    kernel = unsigned(rules.pools.kernel[pool])
    power = rules.pools.power[pool]
    event_of = rules.channels.event_of[unsigned(rules.channels.family[channel])]
    flips = 0
    patience = _LEAST_FLIPS
    while flips < patience:
        if drawn < end:
            slot = batch.candidates[unsigned(drawn)].slot
            level = batch.candidates[unsigned(drawn)].level
            drawn += 1
        else:
            offset = pick(lists.running[pool, unsigned(here)], uniform(rng))
            there = rules.bins.around[unsigned(here), unsigned(offset)]
            slots = lists.slot_ranges[pool, unsigned(there)]
            slot = slots.first + integer(uniform(rng) * slots.count)
            level = uniform(rng) * rules.bins.bounds[kernel, unsigned(offset)]
        other = integer(lists.listed[unsigned(slot)])
        if other != NONE:
            if power == 1 and event_of[bucket_of(people, other)] == NONE:  # heads or tails, nothing comes of it
                return NONE
            update(rules.motion, people, rng, case, time)
            update(rules.motion, people, rng, other, time)
            if _kernel_exceeds(rules, people, ask, kernel, case, other, time, level):
                return other
        flips += 1
        if gives_up(rng, power, flips):
            return NONE
        if flips == _LEAST_FLIPS:
            patience += _slots_in_reach(rules, lists, pool, here)
    return _search(rules, state, rng, ask, pool, here, case, time, flips)


@inlined
def _ring(rules: Rules, people: People, kernel: int, case: int, other: int) -> tuple[int, int]:
    """The number of a kernel's envelope, and its site for two individuals; NONE if they are out of reach."""
    distance = separation(rules.motion.geometry, people.places[unsigned(case)], people.places[unsigned(other)])
    return _ring_at(rules, kernel, distance)


@inlined
def _ring_at(rules: Rules, kernel: int, distance: float) -> tuple[int, int]:
    functions = rules.functions
    envelope = len(functions.upper) + integer(kernel)
    ring = integer(distance * functions.rings[kernel])
    return envelope, ring if ring < functions.table.sites[unsigned(envelope)] - 1 else NONE


@inlined
def _kernel_exceeds(
    rules: Rules, people: People, ask: Any, kernel: int, case: int, other: int, time: float, level: float
) -> bool:
    """Whether K is above `level`, for two individuals who are up to date."""
    envelope, ring = _ring(rules, people, kernel, case, other)
    if ring == NONE:
        return False
    target, source = position_of(people, other), position_of(people, case)
    return exceeds(rules.functions.table, ask, envelope, time, ring, target, source, level)


@inlined
def _slots_in_reach(rules: Rules, lists: CellLists, pool: int, here: int) -> int:
    count = 0
    for there in rules.bins.around[here]:
        if there != NONE:
            count += lists.slot_ranges[pool, there].count
    return count


@separate
def _search(
    rules: Rules, state: State, rng: Array, ask: Any, pool: int, here: int, case: int, time: float, flips: int
) -> int:
    """End the flipping for a case with hardly anyone in reach, by working out the coin's bias.

    The kernel's envelope nearly always settles it. Only if not is the kernel itself called for each candidate.
    """
    power = rules.pools.power[pool]
    all_slots = rules.population * state.lists.running[pool, here, -1]  # the sum of the bounds on the kernel
    level = uniform(rng)
    for is_exact in (False, True):
        other, bound, least, most = _sum_kernel(rules, state, rng, ask, pool, here, case, time, is_exact)
        if level >= late_success(most / all_slots, power, flips):
            return NONE
        if is_exact:
            return other
        kernel = unsigned(rules.pools.kernel[pool])
        surely_succeeds = level < late_success(least / all_slots, power, flips)
        below_bound = uniform(rng) * bound
        if surely_succeeds and _kernel_exceeds(rules, state.people, ask, kernel, case, other, time, below_bound):
            return other
    return NONE


@inlined
def _sum_kernel(
    rules: Rules, state: State, rng: Array, ask: Any, pool: int, here: int, case: int, time: float, is_exact: bool
) -> tuple[int, float, float, float]:
    """Go through the candidates in reach, with the kernel's envelope or with its exact values.

    Returns one who is drawn in proportion to the upper bounds, that one's bound, and the sums of the two bounds.
    """
    people, lists = state.people, state.lists
    kernel = unsigned(rules.pools.kernel[pool])
    chosen = NONE
    chosen_bound = least = most = 0.0
    update(rules.motion, people, rng, case, time)
    for there in rules.bins.around[here]:
        if there == NONE:
            continue
        slots = lists.slot_ranges[pool, there]
        for slot in range(slots.first, slots.first + slots.count):
            other = integer(lists.listed[slot])
            if other == NONE:
                continue
            update(rules.motion, people, rng, other, time)
            envelope, ring = _ring(rules, people, kernel, case, other)
            if ring == NONE:
                continue
            low, high = bounds_at(rules.functions.table, envelope, time, ring)
            if is_exact and low < high:
                target, source = position_of(people, other), position_of(people, case)
                low = high = exact_value(rules.functions.table, ask, envelope, time, ring, target, source, high)
            least += low
            most += high
            if uniform(rng) * most < high:
                chosen = other
                chosen_bound = high
    return chosen, chosen_bound, least, most
