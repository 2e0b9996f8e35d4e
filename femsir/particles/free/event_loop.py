"""The event loop of the free engine.

Events are proposed at bounds on their rates, and thinned. A position is brought up to date only when an event needs
it, which is exact because Brownian motion has independent increments.
"""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import move_to_bucket
from femsir.particles.contacts import MOST_AXES
from femsir.particles.envelopes import NOWHERE, exceeds
from femsir.particles.event_queue import (
    NO_TICKET,
    EventQueue,
    has_memory,
    issue,
    needs_tickets,
    next_due,
    release,
    take_next,
    transfer,
)
from femsir.particles.free.cell_lists import relist, sort_into_lists, update_everyone
from femsir.particles.free.motion.brownian import clock_reading
from femsir.particles.free.partners import find_partner, pass_misses
from femsir.particles.free.proposals import Batch, change_seats, draw_batch
from femsir.particles.free.rules import NONE, Rules
from femsir.particles.free.state import (
    People,
    State,
    bin_at,
    bucket_of,
    head_count,
    position_of,
    site_at,
    update,
    vacant_bucket,
)
from femsir.particles.free.totals import Totals, bound_rates, follow_outcome, formula_exceeds, has_failed
from femsir.runtime.jit import compiled, inlined, integer, unsigned
from femsir.runtime.random_numbers import uniform


@compiled
def advance(
    rules: Rules,
    state: State,
    totals: Totals | None,
    batch: Batch,
    queue: EventQueue,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> tuple[float, int]:
    """Run from `time` to `until`, or until the caller must see to something. Everyone is up to date at `until`.

    Returns the time reached and the number of events.
    """
    events = 0
    while not halt[0]:
        windows = np.ceil((until - time) / rules.window)
        end = time + (until - time) / windows if windows > 1 else until
        sort_into_lists(rules, state, rng, time)
        bound_rates(rules, state, totals, queue.demand, time)
        if needs_tickets(queue) or _needs_caller(rules, state, totals):
            break
        batch_size = draw_batch(rules, state, batch, time)
        if batch.proposals[0].time == np.inf:  # nothing happens, and no lists are needed, until the next in the queue
            end = min(until, max(end, next_due(queue) * (1 - 1e-14)))
        time, count = _run_window(rules, state, totals, batch, batch_size, queue, rng, ask, halt, time, end)
        events += count
        if time == until:
            update_everyone(rules, state, rng, time)
            break
    return time, events


@inlined
def _needs_caller(rules: Rules, state: State, totals: Totals | None) -> bool:
    """Whether the log, the vacant places or the newcomers are used up, or a formula has failed."""
    if 0 < len(state.log.entries) == state.log.length[0] or has_failed(totals):
        return True
    if not rules.can_grow:
        return False
    for taken in state.newcomers.taken:
        if taken == state.newcomers.cells.shape[1]:
            return True
    return head_count(state.people, vacant_bucket(state.people)) == 0


@inlined
def _run_window(
    rules: Rules,
    state: State,
    totals: Totals | None,
    batch: Batch,
    batch_size: int,
    queue: EventQueue,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    end: float,
) -> tuple[float, int]:
    """Run to `end`, or for as long as the cell lists and the queue hold. Returns as `advance` does."""
    people, channels = state.people, rules.channels
    events = 0
    cursor = integer(0)
    while not halt[0]:
        if cursor == batch_size:
            batch_size = draw_batch(rules, state, batch, time)
            cursor = integer(0)
        due = next_due(queue)
        if rules.passes_misses:
            cursor = pass_misses(rules, state, batch, cursor, min(due, end))
        time = min(batch.proposals[unsigned(cursor)].time, due)
        if time > end:
            break

        # Either the next proposal comes first, or a ticket's next contact, or the end of a stay.
        channel = outcome = proposal = NONE
        if time < due:
            proposal = cursor
            cursor += 1
            channel = integer(batch.proposals[unsigned(proposal)].channel)
            who = integer(batch.proposers[unsigned(proposal)])
            if who < NONE:  # from a spare seat
                who = _first_vacant(people) if channels.bucket[channel] == vacant_bucket(people) else NONE
        else:
            who, channel, outcome = _take_from_queue(rules, state, queue, rng)
        if who == NONE:
            continue

        if outcome == NONE:
            if channels.pool[unsigned(channel)] != NONE:
                who = find_partner(rules, state, batch, rng, ask, unsigned(channel), proposal, who, time)
                if who == NONE:
                    continue
            family = unsigned(channels.family[unsigned(channel)])
            outcome = integer(channels.event_of[family, bucket_of(people, who)])
            if outcome == NONE:
                continue
            if not _is_accepted(rules, state, totals, rng, ask, unsigned(outcome), who, time):
                if _needs_caller(rules, state, totals):
                    return time, events
                continue
        else:
            update(rules.motion, people, rng, who, time)

        events += 1
        if rules.outcomes.is_birth[unsigned(outcome)]:
            who = _offspring(people, who)
        goes_on, rates_hold = _carry_out(rules, state, totals, queue, ask, unsigned(outcome), who, time)
        if not goes_on or _needs_caller(rules, state, totals):
            return time, events
        if not (rates_hold and change_seats(batch, cursor, batch_size, people, who, rules.outcomes.to[outcome])):
            cursor = batch_size
    return end, events


@inlined
def _take_from_queue(rules: Rules, state: State, queue: EventQueue, rng: Array) -> tuple[int, int, int]:
    """Whose event is next in the queue, or NONE if it is void; and its channel, or its outcome if it ends a stay."""
    ticket, leaving = take_next(queue)
    if ticket == NO_TICKET:
        return NONE, NONE, NONE
    who = queue.holder[ticket]
    bucket = integer(bucket_of(state.people, who))
    if leaving:
        return who, NONE, rules.outcomes.of_stay[bucket]
    # Tickets supply contacts at a rate that is at least the sum of the channels'.
    level = uniform(rng) * queue.supply[bucket]
    for channel in range(rules.channels.timed[bucket], rules.channels.starts[bucket + 1]):
        level -= state.rates[channel]
        if level < 0:
            return who, channel, NONE
    return NONE, NONE, NONE


@inlined
def _is_accepted(
    rules: Rules, state: State, totals: Totals | None, rng: Array, ask: Any, event: int, who: int, time: float
) -> bool:
    """Whether a proposed event happens: its rate over its family's bound. This brings the individual up to date."""
    people = state.people
    source = rules.outcomes.source[event]
    if source == NONE:
        update(rules.motion, people, rng, who, time)
    else:
        draw = state.newcomers.taken[source]
        state.newcomers.taken[source] += 1
        _put(people, who, state.newcomers.points[source, draw], state.newcomers.cells[source, draw])
    level = uniform(rng) * state.family_bounds[unsigned(rules.channels.family_of[event])]
    if totals is not None and rules.feedback.has_formula[event]:
        return formula_exceeds(rules, people, totals, rng, ask, integer(event), who, time, level)
    site = site_at(rules.functions, people, who)
    rate = rules.outcomes.rate[event]
    return exceeds(rules.functions.table, ask, rate, time, site, position_of(people, who), NOWHERE, level)


@inlined
def _first_vacant(people: People) -> int:
    return integer(people.buckets.members[people.buckets.starts[vacant_bucket(people)]])


@inlined
def _offspring(people: People, parent: int) -> int:
    """A vacant individual, put in its parent's place."""
    child = _first_vacant(people)
    _put(people, child, people.places[parent], people.cells[parent])
    return child


@inlined
def _put(people: People, who: int, point: Array, cell: int) -> None:
    for axis in range(min(people.places.shape[1] - 1, MOST_AXES)):
        people.places[who, axis] = point[axis]
    people.cells[who] = cell


@inlined
def _carry_out(
    rules: Rules,
    state: State,
    totals: Totals | None,
    queue: EventQueue,
    ask: Any,
    outcome: int,
    who: int,
    time: float,
) -> tuple[bool, bool]:
    """Make an outcome happen to someone who is up to date. Returns whether the window and the rates still hold."""
    people, outcomes = state.people, rules.outcomes
    before = integer(bucket_of(people, who))
    to = outcomes.to[outcome]
    move_to_bucket(people.buckets, who, to)
    people.places[unsigned(who), -1] = clock_reading(rules.motion, to, time)
    _record(rules, state, outcome, who, time)
    if len(state.lists.bin_of):
        state.lists.bin_of[unsigned(who)] = bin_at(rules.bins, people, who)

    window_holds = _pass_ticket(queue, people, who, before, to, outcomes.keeps_clock[outcome], time)
    if rules.pools.are_open and not relist(rules, people, state.lists, who, before):
        window_holds = False
    if totals is not None and not follow_outcome(rules, people, totals, ask, integer(outcome), who, time):
        bound_rates(rules, state, totals, queue.demand, time)
        return window_holds and not needs_tickets(queue), False
    return window_holds, True


@inlined
def _pass_ticket(
    queue: EventQueue, people: People, who: int, before: int, to: int, keeps_clock: bool, time: float
) -> bool:
    """Follow someone's move between two buckets in the queue. Returns whether the queue has tickets to go on."""
    vacant = vacant_bucket(people)
    if before != vacant and has_memory(queue, before):
        if keeps_clock:
            transfer(queue, people.tickets[who], to)
            return True
        release(queue, people.tickets[who])
    if to != vacant and has_memory(queue, to):
        people.tickets[who] = issue(queue, to, who, time)
        return queue.spare[to] < queue.spare_end[to]
    return True


@inlined
def _record(rules: Rules, state: State, outcome: int, who: int, time: float) -> None:
    log, people = state.log, state.people
    if rules.outcomes.is_infection[outcome]:
        zone = rules.zones[people.cells[who]] if len(rules.zones) else 0
        log.first_infections[zone] = min(log.first_infections[zone], time)
    if rules.outcomes.is_logged[outcome]:
        entry = log.entries[log.length[0]]
        for axis in range(min(len(entry) - 2, MOST_AXES)):
            entry[axis] = people.places[who, axis]
        entry[-2] = people.cells[who]
        entry[-1] = outcome
        log.length[0] += 1
