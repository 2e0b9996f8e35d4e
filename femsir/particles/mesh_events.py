"""The event loop of the mesh engine, at constant work for each hop or other Markov event."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.compute import compiled, inlined, integer, subroutine
from femsir.particles.agenda import Agenda, has_memory, issue, needs_tickets, next_due, take_next
from femsir.particles.contacts import ALONE, LOCAL, chance, channel_at, gives_up, late_success, pick
from femsir.particles.draws import exponential, uniform
from femsir.particles.envelopes import NOWHERE, exceeds
from femsir.particles.mesh_rates import (
    Crowd,
    Rules,
    bound_counts,
    bound_rates,
    classify,
    hop_rate,
    node_load,
    reclassify,
)
from femsir.particles.pairs import Pairs, pair_weight
from femsir.particles.rosters import Rosters, enrol, is_cramped, strike


@compiled
def advance(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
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
        total = classify(crowd, 1 / (until - time))
        time, count = _events(rules, pairs, crowd, agenda, rosters, rng, ask, halt, time, until, total)
        events += count
        if time == until:
            break
    return time, events


@inlined
def _proposer(crowd: Crowd, level: float) -> int:
    """The entry at this level of the total rate, or −1 if it is rejected."""
    members, starts, limits = crowd.classes.members, crowd.classes.starts, crowd.limits
    k, one = np.uint64(crowd.classes.group_of[np.uint32(members[-1])]), np.uint64(1)
    while k > 0 and level >= (starts[k + one] - starts[k]) * limits[k]:
        level -= (starts[k + one] - starts[k]) * limits[k]
        k -= one
    if k == 0:
        return -1
    rank = integer(level / limits[k])
    entry = np.uint32(members[np.uint64(starts[k] + rank)])
    return integer(entry) if level - rank * limits[k] < crowd.counts[entry] * crowd.each[entry] else -1


@subroutine
def _events(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    agenda: Agenda,
    rosters: Rosters,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
    total: float,
) -> tuple[float, int]:
    """Run until `until`, or until a bound or the agenda is outgrown. Returns the time reached and the events."""
    channels, width, events = rules.channels, len(rules.diffusion), 0
    per_width, remembers = 1 / width, len(agenda.holder) > 0
    while not halt[0]:
        proposal = time + exponential(rng) / total if total > 0 else np.inf
        time = min(proposal, next_due(agenda))
        if time > until:
            break
        if time == proposal:
            ticket, leaving = -1, False
            entry = _proposer(crowd, uniform(rng) * total)
        else:
            ticket, leaving = take_next(agenda)
            entry = agenda.holder[ticket] if ticket >= 0 else -1
        if entry < 0:
            continue
        node = integer((entry + 0.5) * per_width)
        level = uniform(rng) * (crowd.each[np.uint64(entry)] if ticket < 0 else 1.0)
        c = to = entry - node * width
        hopping = hop_rate(rules, node, c)

        if leaving:
            to = agenda.to[c]
        elif ticket < 0 and level < hopping:
            factor, running = rules.diffusion[np.uint64(c)], rules.hops[np.uint64(rules.hop_row[np.uint64(c)])]
            hop = rules.first_hop[np.uint64(node)]
            for passed in range(np.uint64(hop), np.uint64(rules.first_hop[np.uint64(node + 1)] - 1)):
                hop += level >= factor * running[passed]  # no branch to mispredict
            crowd.present[np.uint64(node)] -= 1
            node = integer(rules.targets[np.uint64(hop)])
            crowd.present[np.uint64(node)] += 1
        else:
            if ticket < 0:
                channel = channel_at(crowd.shares[node], channels.starts[c], channels.timed[c], level - hopping)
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
        crowd.counts[np.uint64(entry)] -= 1
        crowd.counts[np.uint64(arrival)] += 1
        total += reclassify(crowd, entry) + reclassify(crowd, arrival)
        events += 1
        if rules.capped and crowd.present[node] > crowd.caps[node]:
            return time, events
        if remembered and (needs_tickets(agenda) or is_cramped(rosters)):
            return time, events
    return until, events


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
