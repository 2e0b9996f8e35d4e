"""The event loop of the free engine. Positions are brought up to date only when an event needs them."""

from typing import Any

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import regroup
from femsir.particles.contacts import ALONE, bin_of, channel_at, gives_up, late_success
from femsir.particles.envelopes import NOWHERE, bounds_at, exceeds
from femsir.particles.event_queue import Agenda, has_memory, issue, needs_tickets, next_due, take_next
from femsir.particles.free.brownian import separation
from femsir.particles.free.proposals import Plan, draw_candidate, draw_plan, proposer
from femsir.particles.free.state import Crowd, Rules, bin_at, place_of, prepare, update
from femsir.runtime.jit import compiled, inlined, integer, subroutine, unsigned
from femsir.runtime.random_numbers import uniform


@compiled
def advance(
    rules: Rules, crowd: Crowd, plan: Plan, agenda: Agenda, rng: Array, ask: Any, halt: Array, time: float, until: float
) -> tuple[float, int]:
    """Run from `time` to `until` or to the end of the agenda or of the log.

    Everyone is up to date at `until`. Returns the time reached and the number of transitions.
    """
    events = 0
    while not halt[0]:
        windows = np.ceil((until - time) / rules.window)
        end = time + (until - time) / windows if windows > 1 else until
        prepare(rules, crowd, agenda.demand, rng, time)
        if needs_tickets(agenda) or _is_full(crowd):
            break
        draw_plan(rules, crowd, plan, rng, time)
        if plan.times[0] == np.inf:  # nothing happens, and no bins are needed, until the next on the agenda
            end = min(until, max(end, next_due(agenda) * (1 - 1e-14)))
        time, count = _events(rules, crowd, plan, agenda, rng, ask, halt, time, end)
        events += count
        if time == until:
            for who in range(len(crowd.rows)):
                update(rules, crowd, rng, who, time)
            break
    return time, events


@inlined
def _is_full(crowd: Crowd) -> bool:
    return 0 < len(crowd.log) == crowd.logged[0]


@subroutine
def _events(
    rules: Rules, crowd: Crowd, plan: Plan, agenda: Agenda, rng: Array, ask: Any, halt: Array, time: float, end: float
) -> tuple[float, int]:
    channels, starts, events, cursor, planned = rules.channels, crowd.compartments.starts, 0, 0, 0
    while not halt[0]:
        if cursor >= planned:
            cursor, planned = 0, draw_plan(rules, crowd, plan, rng, time)
        k, due = unsigned(cursor), next_due(agenda)
        time, channel, to, drawn = min(plan.times[k], due), -1, -1, (-1, 0, 0)
        if time > end:
            break
        if time < due:
            channel, who, cursor = plan.channels[k], proposer(crowd, plan, cursor), cursor + 1
            if who == plan.proposers[k]:
                drawn = (plan.bins[k], plan.starts[k], plan.starts[k + unsigned(1)])
        else:
            ticket, leaving = take_next(agenda)
            if ticket < 0:
                continue
            who = agenda.holder[ticket]
            c = crowd.compartments.group_of[who]
            if leaving:
                to = agenda.to[c]
            else:
                channel = channel_at(
                    crowd.rates, channels.timed[c], channels.starts[c + 1], uniform(rng) * agenda.supply[c]
                )
        if who < 0 or (channel < 0 and to < 0):
            continue
        if channel >= 0:
            to = channels.to[unsigned(channel)]
            if channels.kernel[unsigned(channel)] != ALONE:
                who = _partner(rules, crowd, plan, rng, ask, unsigned(channel), drawn, unsigned(who), time)
            if who < 0 or not _accepts(rules, crowd, rng, ask, channel, who, time):
                continue
        update(rules, crowd, rng, who, time)

        c = crowd.compartments.group_of[who]
        if has_memory(agenda, c):
            agenda.holder[crowd.tickets[who]] = -1
        if rules.tallies[c, to] >= 0:
            for column in range(crowd.log.shape[1] - 1):
                crowd.log[crowd.logged[0], column] = crowd.rows[who, column]
            crowd.log[crowd.logged[0], -1] = rules.tallies[c, to]
            crowd.logged[0] += 1
        regroup(crowd.compartments, who, to)
        events += 1
        if starts[to + 1] - starts[to] > plan.room[to]:
            cursor = planned
        if has_memory(agenda, to):
            crowd.tickets[who] = issue(agenda, to, who, time)
        if (has_memory(agenda, to) and needs_tickets(agenda)) or _is_full(crowd):
            return time, events
    return end, events


@inlined
def _accepts(rules: Rules, crowd: Crowd, rng: Array, ask: Any, channel: int, who: int, time: float) -> bool:
    """Whether an individual makes the transition that is proposed for it."""
    channels, terrain = rules.channels, rules.terrain
    if crowd.compartments.group_of[who] != channels.origin[channel]:
        return False
    update(rules, crowd, rng, who, time)
    flow, row = channels.flow[channel], crowd.rows[who]
    site = crowd.cells[who] if len(terrain.strides) else bin_of(terrain.low, rules.site_scale, rules.site_shape, row)
    level = uniform(rng) * rules.tops[flow]
    return exceeds(rules.tables, ask, flow, time, site, place_of(crowd, who), NOWHERE, level)


@inlined
def _partner(
    rules: Rules,
    crowd: Crowd,
    plan: Plan,
    rng: Array,
    ask: Any,
    channel: int,
    drawn: tuple[int, int, int],
    case: int,
    time: float,
) -> int:
    """Whom a proposed contact reaches, or −1. `contacts` explains the method.

    `drawn` is the case's bin and the range of its candidates in the plan; the bin is −1 if it has not been planned for.
    """
    here, first, last = drawn
    if here >= 0 and first == last:
        return -1
    kernel, power = rules.channels.kernel[channel], rules.channels.power[channel]
    if here < 0:
        here = bin_at(rules, crowd, case)
        if uniform(rng) >= crowd.chances[kernel, here]:
            return -1
    patience, index = 1000 + 20 * len(crowd.rows), len(rules.tops) + kernel
    for flips in range(1, patience + 1):
        if first < last:
            offset, other, first = plan.offsets[unsigned(first)], plan.others[unsigned(first)], first + 1
        else:
            offset, other = draw_candidate(rules, crowd, rng, kernel, here)
        if power == 1 and crowd.compartments.group_of[unsigned(other)] != rules.channels.origin[channel]:
            return -1
        update(rules, crowd, rng, case, time)
        update(rules, crowd, rng, other, time)
        distance = separation(rules.terrain, crowd.rows[case], crowd.rows[unsigned(other)])
        ring = integer(distance * rules.rings[unsigned(kernel)])
        if ring < rules.tables.sites[unsigned(index)] - 1:
            level = uniform(rng) * rules.bins.bounds[kernel, offset]
            if exceeds(rules.tables, ask, index, time, ring, place_of(crowd, other), place_of(crowd, case), level):
                return other
        if gives_up(rng, power, flips):
            return -1
    ceiling = crowd.running[kernel, here, -1]
    other, total = _search_everyone(rules, crowd, rng, ask, kernel, case, time)
    return other if uniform(rng) < late_success(total / len(crowd.rows) / ceiling, power, patience) else -1


@subroutine
def _search_everyone(
    rules: Rules, crowd: Crowd, rng: Array, ask: Any, kernel: int, case: int, time: float
) -> tuple[int, float]:
    """One individual drawn in proportion to the kernel, and the kernel's sum over all of them."""
    chosen, total, index = -1, 0.0, len(rules.tops) + kernel
    for other in range(len(crowd.rows)):
        update(rules, crowd, rng, other, time)
        distance = separation(rules.terrain, crowd.rows[case], crowd.rows[other])
        ring = integer(distance * rules.rings[kernel])
        low, high = bounds_at(rules.tables, index, time, ring)
        value = low if low == high else ask(index, time, ring, *place_of(crowd, other), *place_of(crowd, case))
        total += value
        if uniform(rng) * total < value:
            chosen = other
    return chosen, total
