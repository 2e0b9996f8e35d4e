"""The event loop of the mesh engine, at constant work for each hop or other Markov event.

A hop and an event are the same to the state: one entry may lose a member, and one may gain one.
"""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compiled.layout import NOBODY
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
from femsir.particles.lattice.bounds import bound_all, bound_node
from femsir.particles.lattice.classes import classify, fits, weigh_classes
from femsir.particles.lattice.hops import NOT_THINNED, HopTable, hop_rate
from femsir.particles.lattice.neighbourhoods import Neighbourhoods
from femsir.particles.lattice.proposals import NO_PROPOSAL, Proposals, drop_ahead, hop_ahead
from femsir.particles.lattice.rosters import Rosters, enrol, is_cramped, strike
from femsir.particles.lattice.rules import Rules
from femsir.particles.lattice.state import VALUE, State, has_fault
from femsir.particles.lattice.thinning import REJECTED, accepted_event
from femsir.particles.lattice.windows import ALL_NODES, NONE, ONE_NODE, add_to_sums, outgrown, totals_hold
from femsir.runtime.jit import compiled, inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import uniform

_NO_HOP = -1


@compiled
def advance(
    rules: Rules,
    hops: HopTable,
    kernels: Neighbourhoods,
    state: State,
    proposals: Proposals,
    queue: EventQueue,
    rosters: Rosters,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> tuple[float, int]:
    """Run from `time` to `until`, or until Python is needed. Returns the time reached and the number of events."""
    events = 0
    anew = len(halt) > 0  # true; a constant here would have `bound_all` compiled twice
    while not halt[0]:
        bound_all(rules, hops, kernels, state, queue.demand, time, until, anew)
        anew = False
        if _must_stop(rules, state, queue, rosters):
            break
        time, count = _events(rules, hops, kernels, state, proposals, queue, rosters, rng, ask, halt, time, until)
        events += count
        if time == until or _must_stop(rules, state, queue, rosters):
            break
    return time, events


@inlined
def _must_stop(rules: Rules, state: State, queue: EventQueue, rosters: Rosters) -> bool:
    too_many = state.head_count[0] > rules.most_individuals
    return has_fault(state) or too_many or needs_tickets(queue) or is_cramped(rosters)


@subroutine
def _events(
    rules: Rules,
    hops: HopTable,
    kernels: Neighbourhoods,
    state: State,
    proposals: Proposals,
    queue: EventQueue,
    rosters: Rosters,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> tuple[float, int]:
    """As `advance`, for as long as the bounds need renewing only node by node."""
    events = 0
    rate = weigh_classes(state.classes)
    drop_ahead(proposals)
    while not halt[0]:
        due = next_due(queue)
        time, count, proposal = hop_ahead(hops, state, proposals, rng, rate, time, min(due, until))
        events += count

        # Who proposes, and what: the one that was drawn, or the next on a ticket.
        ticket = NO_TICKET
        leaving = False
        if proposal != NO_PROPOSAL:
            node, row, target, level = _read_proposal(rules, hops, state, proposals.drawn[proposal])
        elif time >= due:
            ticket, leaving = take_next(queue)
            if ticket == NO_TICKET:
                continue
            node, row = _node_and_row(rules, queue.holder[ticket])
            target = _NO_HOP
            level = uniform(rng) * queue.supply[queue.row[ticket]]
        elif time < until:
            continue
        else:
            break

        # What comes of it: someone leaves `row` at `node`, and someone joins `to` at `target`.
        to = row
        keeps_clock = True
        if target != _NO_HOP:
            if not _hop_stands(rules, hops, rng, ask, row, time):
                continue
        else:
            event = rules.events.ending[row]
            if not leaving:
                queued = ticket != NO_TICKET
                event, node = accepted_event(rules, kernels, state, rng, ask, node, row, level, queued, time)
                ticket = NO_TICKET
            if event == REJECTED:
                if has_fault(state):
                    return time, events
                continue
            _count(rules, state, event, node, time)
            row = rules.events.leaver[event]
            to = rules.events.to[event]
            target = node
            keeps_clock = rules.events.keeps_clock[event]
        events += 1

        remembered = (row != NOBODY and has_memory(queue, row)) or (to != NOBODY and has_memory(queue, to))
        if remembered:
            _pass_ticket(state.counts, queue, rosters, rng, ticket, (node, row), (target, to), keeps_clock, time)
        reclassified = _change(rules, state, node, row, integer(-1)) | _change(rules, state, target, to, integer(1))

        extent = NONE if totals_hold(state.totals) else ALL_NODES
        if row != NOBODY:
            extent = max(extent, outgrown(rules.sums, state, node, row))
        if to != NOBODY:
            extent = max(extent, outgrown(rules.sums, state, target, to))
        if extent == ONE_NODE:
            mended = bound_node(rules, hops, state, queue.demand, node, until - time)
            if not (mended and (target == node or bound_node(rules, hops, state, queue.demand, target, until - time))):
                extent = ALL_NODES
        if extent == ALL_NODES:
            return time, events
        if (remembered or extent != NONE or row == NOBODY) and _must_stop(rules, state, queue, rosters):
            return time, events
        if reclassified or extent == ONE_NODE:
            rate = weigh_classes(state.classes)
            drop_ahead(proposals)
    return until, events


@inlined
def _node_and_row(rules: Rules, entry: int) -> tuple[int, int]:
    node = integer(np.uint32(entry) // np.uint32(rules.rows))
    return node, entry - node * rules.rows


@inlined
def _read_proposal(rules: Rules, hops: HopTable, state: State, proposal: Any) -> tuple[int, int, int, float]:
    """The node and the row of a proposal that stands, and the node that it hops to.

    If that is _NO_HOP, last comes a uniform level in the sum of the rates of its events and contacts.
    """
    entry = integer(proposal.source)
    node, row = _node_and_row(rules, entry)
    share = proposal.level / (state.counts[entry] * state.classes.standings[entry].each)
    level = share * state.bounds.each[entry] - hop_rate(hops, node, row)
    return node, row, _node_and_row(rules, proposal.destination)[0] if level < 0 else _NO_HOP, level


@inlined
def _hop_stands(rules: Rules, hops: HopTable, rng: Array, ask: Any, row: int, time: float) -> bool:
    """Thin a hop by the row's factor in time, if that is changing."""
    index = hops.envelope[row]
    if index == NOT_THINNED:
        return True
    return exceeds(rules.envelopes, ask, index, time, row, NOWHERE, NOWHERE, uniform(rng) * hops.time_bound[row])


@inlined
def _count(rules: Rules, state: State, event: int, node: int, time: float) -> None:
    events = rules.events
    for counter in events.counters[events.first_counter[event] : events.first_counter[event + 1]]:
        state.counted[node, counter] += 1
        for k in range(len(state.totals)):
            state.totals[k, VALUE] += rules.totals.of_counters[node, counter, k]
    if events.infects[event]:
        state.first_infections[node] = min(state.first_infections[node], time)


@inlined
def _change(rules: Rules, state: State, node: int, row: int, change: int) -> bool:
    """Change a head count, and all that follows it. Returns whether the entry has moved to another class."""
    if row == NOBODY:
        return False
    entry = unsigned(node * rules.rows + row)
    state.counts[entry] += change
    state.head_count[0] += change
    add_to_sums(rules.sums, state.sums, node, row, change)
    for k in range(len(state.totals)):
        state.totals[k, VALUE] += change * rules.totals.of_entries[entry, k]
    if fits(state.classes, entry, state.counts[entry]):
        return False
    bounds = state.bounds
    return classify(state.classes, integer(entry), state.counts[entry], bounds.each[entry], bounds.plain[entry])


@subroutine
def _pass_ticket(
    counts: Array,
    queue: EventQueue,
    rosters: Rosters,
    rng: Array,
    ticket: int,
    before: tuple[int, int],
    after: tuple[int, int],
    keeps_clock: bool,
    time: float,
) -> None:
    """Follow an individual from one (node, row) to another. Without a ticket, it is any member of the first."""
    rows = len(queue.spare)
    node, row = before
    if row != NOBODY and has_memory(queue, row):
        source = node * rows + row
        if ticket == NO_TICKET:
            ticket = rosters.arena[rosters.first[source] + integer(uniform(rng) * counts[source])]
        strike(rosters, source, counts[source], ticket)
        release(queue, ticket)
    node, row = after
    if row != NOBODY and has_memory(queue, row):
        destination = node * rows + row
        if keeps_clock and ticket != NO_TICKET:
            queue.holder[ticket] = destination
            transfer(queue, ticket, row)
        else:
            ticket = issue(queue, row, destination, time)
        enrol(rosters, destination, counts[destination], ticket)
