"""Whom a proposed contact reaches. `contacts` explains the method: a coin for each candidate, flipped until heads."""

from typing import Any

from femsir.arrays import Array
from femsir.particles.contacts import gives_up, late_success, pick
from femsir.particles.envelopes import bounds_at, exact_value, exceeds
from femsir.particles.free.cell_lists import slot_at, slots_of
from femsir.particles.free.motion.brownian import separation
from femsir.particles.free.proposals import Batch
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import CellLists, People, State, bin_at, bucket_of, position_of, update
from femsir.runtime.jit import inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import uniform

_LEAST_FLIPS = 256  # before it is asked whether looking at every candidate would be quicker


@inlined
def find_partner(
    rules: Rules, state: State, batch: Batch, rng: Array, ask: Any, channel: int, k: int, case: int, time: float
) -> int:
    """The partner of a contact that a case proposes, or NONE. `k` is the proposal, if it was drawn for this case."""
    people, lists = state.people, state.lists
    pool = unsigned(rules.channels.pool[channel])
    if k == NONE:
        here = bin_at(rules.bins, people, case)
        drawn = end = 0
        if uniform(rng) >= lists.chances[pool, here]:
            return NONE
    else:
        here = batch.bins[unsigned(k)]
        drawn = batch.starts[unsigned(k)]
        end = batch.starts[unsigned(k + 1)]
        if drawn == end:
            return NONE

    kernel = unsigned(rules.pools.kernel[pool])
    power = rules.pools.power[pool]
    event_of = rules.channels.event_of[unsigned(rules.channels.family[channel])]
    flips = 0
    patience = _LEAST_FLIPS
    while flips < patience:
        if drawn < end:
            offset = batch.offsets[unsigned(drawn)]
            slot = batch.slots[unsigned(drawn)]
            drawn += 1
        else:
            offset = pick(lists.running[pool, unsigned(here)], uniform(rng))
            there = rules.bins.around[unsigned(here), unsigned(offset)]
            slot = slot_at(rules.pools, lists.starts, pool, there, uniform(rng))
        other = integer(lists.listed[unsigned(slot)])
        if other != NONE:
            if power == 1 and event_of[bucket_of(people, other)] == NONE:  # heads or tails, nothing comes of it
                return NONE
            update(rules.motion, people, rng, case, time)
            update(rules.motion, people, rng, other, time)
            if _kernel_exceeds(rules, people, rng, ask, kernel, case, other, time, rules.bins.bounds[kernel, offset]):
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
    functions = rules.functions
    envelope = len(functions.upper) + integer(kernel)
    distance = separation(rules.motion.geometry, people.places[unsigned(case)], people.places[unsigned(other)])
    ring = integer(distance * functions.rings[kernel])
    return envelope, ring if ring < functions.table.sites[unsigned(envelope)] - 1 else NONE


@inlined
def _kernel_exceeds(
    rules: Rules, people: People, rng: Array, ask: Any, kernel: int, case: int, other: int, time: float, bound: float
) -> bool:
    """True with probability K / bound, for two individuals who are up to date."""
    envelope, ring = _ring(rules, people, kernel, case, other)
    if ring == NONE:
        return False
    target, source = position_of(people, other), position_of(people, case)
    return exceeds(rules.functions.table, ask, envelope, time, ring, target, source, uniform(rng) * bound)


@inlined
def _slots_in_reach(rules: Rules, lists: CellLists, pool: int, here: int) -> int:
    count = 0
    for there in rules.bins.around[here]:
        if there != NONE:
            first, end = slots_of(rules.pools, lists.starts, pool, there)
            count += end - first
    return count


@subroutine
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
        if surely_succeeds and _kernel_exceeds(rules, state.people, rng, ask, kernel, case, other, time, bound):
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
        first, end = slots_of(rules.pools, lists.starts, pool, there) if there != NONE else (0, 0)
        for slot in range(first, end):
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
