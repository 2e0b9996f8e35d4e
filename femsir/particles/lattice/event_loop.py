"""The event loop of the mesh engine, at constant work for each hop or other Markov event."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.contacts import ALONE, LOCAL, chance, channel_at, gives_up, late_success, pick
from femsir.particles.envelopes import NOWHERE, exceeds
from femsir.particles.event_queue import Agenda, has_memory, issue, needs_tickets, next_due, take_next
from femsir.particles.lattice.pairs import Pairs, pair_weight
from femsir.particles.lattice.proposals import LONGEST, Plan, draw_plan
from femsir.particles.lattice.rosters import Rosters, enrol, is_cramped, strike
from femsir.particles.lattice.state import Crowd, Rules, bound_counts, bound_rates, classify, node_load, reclassify
from femsir.runtime.jit import compiled, inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import uniform


@compiled
def advance(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    plan: Plan,
    agenda: Agenda,
    rosters: Rosters,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> tuple[float, int]:
    """Run from `time` to `until` or to the end of the agenda. Returns the time reached and the number of events."""
    events = 0
    for node in range(len(crowd.caps)):
        crowd.caps[node] = 0
    while not halt[0]:
        bound_counts(rules, crowd)
        bound_rates(rules, pairs, crowd, agenda)
        if needs_tickets(agenda) or (len(agenda.holder) and is_cramped(rosters)):
            break
        classify(crowd, 1 / (until - time))
        time, count = _events(rules, pairs, crowd, plan, agenda, rosters, rng, ask, halt, time, until)
        events += count
        if time == until:
            break
    return time, events


@subroutine
def _events(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    plan: Plan,
    agenda: Agenda,
    rosters: Rosters,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> tuple[float, int]:
    """Run until `until`, or until a bound or the agenda is outgrown. Returns the time reached and the events."""
    channels, width, events = rules.channels, len(rules.diffusion), 0
    remembers, cursor, planned = len(agenda.holder) > 0, 0, 0
    plan.used[0] += LONGEST  # the last call may have looked at all of its plan
    while not halt[0]:
        if cursor >= planned:  # a plan is twice as long as the last one held
            plan.used[0] += cursor + 1
            cursor, planned = 0, draw_plan(rules, crowd, plan, rng, time, min(max(2 * cursor, 1), LONGEST))
        due = next_due(agenda)
        cursor, count = _plain_hops(rules, crowd, plan, agenda, cursor, planned, min(due, until))
        events += count
        if cursor == planned:
            time = plan.times[cursor - 1]
            continue
        time = min(plan.times[cursor], due)
        if time > until:
            break
        if time == due:
            ticket, leaving = take_next(agenda)
            if ticket < 0:
                continue
            entry, target, level = agenda.holder[ticket], -1, uniform(rng)
        else:
            ticket, leaving, entry = -1, False, plan.entries[cursor]
            target, level, cursor = plan.targets[cursor], plan.levels[cursor], cursor + 1
            if plan.ranks[cursor - 1] >= crowd.counts[entry]:
                continue
        node = integer(np.uint32(entry) // np.uint32(width))
        c = to = entry - node * width

        if leaving:
            to = agenda.to[c]
        elif target >= 0:
            crowd.present[node] -= 1
            node = target
            crowd.present[node] += 1
        else:
            if ticket < 0:
                channel = channel_at(crowd.shares[node], channels.starts[c], channels.timed[c], level)
            else:
                channel = channel_at(
                    crowd.shares[node], channels.timed[c], channels.starts[c + 1], level * agenda.supply[c]
                )
            node = _transition_site(rules, pairs, crowd, rng, ask, channel, node, time) if channel >= 0 else -1
            if node < 0:
                continue
            ticket, c, to = -1, channels.origin[channel], channels.to[channel]
            entry = node * width + c

        arrival, remembered = node * width + to, remembers and (has_memory(agenda, c) or has_memory(agenda, to))
        if to != c and rules.tallies[c, to] >= 0:
            crowd.tallied[rules.tallies[c, to], node] += 1
        if remembered:
            _pass_ticket(crowd.counts, agenda, rosters, rng, ticket, (entry, c), (arrival, to), time)
        crowd.counts[unsigned(entry)] -= 1
        crowd.counts[unsigned(arrival)] += 1
        if reclassify(crowd, entry) | reclassify(crowd, arrival):
            planned = cursor
        events += 1
        if rules.capped and crowd.present[node] > crowd.caps[node]:
            return time, events
        if remembered and (needs_tickets(agenda) or is_cramped(rosters)):
            return time, events
    return until, events


@inlined
def _plain_hops(
    rules: Rules, crowd: Crowd, plan: Plan, agenda: Agenda, cursor: int, planned: int, stop: float
) -> tuple[int, int]:
    """Follow the plan for as long as it has hops that only change head counts. Returns the cursor and the hops made.

    Whether a hop stands cannot be foreseen, so one that does not is made by nobody, in place of a branch.
    """
    width, counts, hops, remembers = len(rules.diffusion), crowd.counts, 0, len(agenda.holder) > 0
    for k in range(unsigned(cursor), unsigned(planned)):
        if plan.times[k] >= stop or plan.targets[k] < 0:
            return integer(k), hops
        entry, node, target = unsigned(plan.entries[k]), unsigned(plan.nodes[k]), unsigned(plan.targets[k])
        c = plan.entries[k] - plan.nodes[k] * width
        arrival = unsigned(plan.targets[k] * width + c)
        moved = integer(plan.ranks[k] < counts[entry])
        left, joined, present = counts[entry] - moved, counts[arrival] + moved, crowd.present[target] + moved
        if (
            (remembers and has_memory(agenda, c))
            or (rules.capped and present > crowd.caps[target])
            or left < crowd.ranges[entry, 0]
            or joined > crowd.ranges[arrival, 1]
        ):
            return integer(k), hops
        counts[entry], counts[arrival], crowd.present[target] = left, joined, present
        crowd.present[node] -= moved
        hops += moved
    return planned, hops


@subroutine
def _pass_ticket(
    counts: Array,
    agenda: Agenda,
    rosters: Rosters,
    rng: Array,
    ticket: int,
    before: tuple[int, int],
    after: tuple[int, int],
    time: float,
) -> None:
    """Follow an individual from one (entry, compartment) to another. Without a ticket, it is any member."""
    (entry, c), (arrival, to) = before, after
    if has_memory(agenda, c):
        if ticket < 0:
            ticket = rosters.arena[rosters.first[entry] + integer(uniform(rng) * counts[entry])]
        strike(rosters, entry, counts[entry], ticket)
        agenda.holder[ticket] = arrival if to == c else -1
    if has_memory(agenda, to):
        enrol(rosters, arrival, counts[arrival], ticket if to == c else issue(agenda, to, arrival, time))


@inlined
def _transition_site(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    rng: Array,
    ask: Any,
    channel: int,
    node: int,
    time: float,
) -> int:
    """The node at which a transition proposed from `node` happens, or −1 if it is rejected."""
    channels = rules.channels
    flow, kernel, power = channels.flow[channel], channels.kernel[channel], channels.power[channel]
    top = rules.tops[flow, node]
    if kernel >= 0:
        node, top = _contact(rules, pairs, crowd, rng, ask, kernel, node), rules.peaks[flow]
    elif kernel == LOCAL and not chance(rng, crowd.present[node] / crowd.caps[node], power):
        return -1
    if node < 0:
        return -1
    susceptible = crowd.counts[node * len(rules.diffusion) + channels.origin[channel]]
    if kernel != ALONE and uniform(rng) * crowd.present[node] >= susceptible:
        return -1
    return node if exceeds(rules.tables, ask, flow, time, node, NOWHERE, NOWHERE, uniform(rng) * top) else -1


@subroutine
def _weight(rules: Rules, pairs: Pairs, ask: Any, kernel: int, case: int, node: int) -> float:
    if rules.asked[kernel]:
        return ask(len(rules.peaks) + kernel, 0.0, case, float(node), 0.0, 0.0, *NOWHERE)
    return pair_weight(pairs, kernel, case, node)


@subroutine
def _contact(rules: Rules, pairs: Pairs, crowd: Crowd, rng: Array, ask: Any, kernel: int, case: int) -> int:
    """The node that a proposed contact reaches, or −1. `contacts` explains the method."""
    here, power, patience = pairs.bin_of[case], pairs.crowd_power[kernel], 1000 + 20 * len(crowd.caps)
    running = crowd.running[kernel, here]
    for flips in range(1, patience + 1):
        offset = pick(running, uniform(rng))
        there = pairs.bins.around[here, offset]
        first, last = pairs.bin_starts[there], pairs.bin_starts[there + 1]
        node = integer(pairs.listed[first + pick(crowd.within[kernel, first:last], uniform(rng))])
        if crowd.present[node] > 0:
            level = (
                uniform(rng)
                * pairs.bins.bounds[kernel, offset]
                * node_load(rules, pairs, kernel, node, crowd.caps[node])
            )
            if level < _weight(rules, pairs, ask, kernel, case, node) * node_load(
                rules, pairs, kernel, node, crowd.present[node]
            ):
                return node
        if gives_up(rng, power, flips):
            return -1
    chosen, total, population = -1, 0.0, 0
    for node in range(len(crowd.caps)):
        value = _weight(rules, pairs, ask, kernel, case, node) * crowd.present[node]
        total, population = total + value, population + crowd.present[node]
        if value > 0 and uniform(rng) * total < value:
            chosen = node
    heads = total / population / running[len(running) - 1]
    return chosen if uniform(rng) < late_success(heads, power, patience) else -1
