"""The event loop of the free engine. Positions are brought up to date only when an event needs them."""

from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compute import compiled, inlined, integer, subroutine
from femsir.particles.agenda import Agenda, has_memory, issue, needs_tickets, next_due, take_next
from femsir.particles.brownian import Terrain, Vector, catch_up, coordinates, separation
from femsir.particles.contacts import (
    ALONE,
    Bins,
    Channels,
    bin_of,
    chance,
    channel_at,
    gives_up,
    late_success,
    pick,
    tabulate,
)
from femsir.particles.draws import exponential, uniform
from femsir.particles.envelopes import NOWHERE, Tables, bounds_at, exceeds
from femsir.particles.groups import Groups, regroup


class Rules(NamedTuple):
    """What all runs share.

    Attributes:
        tables: the transitions' rates and then the kernels.
        tops: each rate's bound.
        site_scale, site_shape: the grid of the rates' sites, in a box. In a mesh the sites are the cells.
        rings: for each kernel, its sites per unit distance.
        window: how long the bins are used before everyone is sorted into them again.
    """

    terrain: Terrain
    diffusion: Array
    channels: Channels
    tables: Tables
    tops: Array
    site_scale: Array
    site_shape: Array
    rings: Array
    bins: Bins
    window: float


class Crowd(NamedTuple):
    """One run's state, and its working arrays.

    Attributes:
        rows: each individual's position, and the time at which it was there.
        tickets: the ticket of each individual with memory.
        listed, bin_starts: the individuals by bin, as they were when the window began.
        running: see `tabulate`; one table for each kernel.
        crowded: each kernel's largest W_max.
        rates: the rate at which one individual proposes on each channel.
    """

    rows: Array
    cells: Array
    compartments: Groups
    tickets: Array
    listed: Array
    bin_starts: Array
    loads: Array
    running: Array
    crowded: Array
    rates: Array


@compiled
def advance(
    rules: Rules, crowd: Crowd, agenda: Agenda, rng: Array, ask: Any, halt: Array, time: float, until: float
) -> tuple[float, int]:
    """Run from `time` to `until` or to the end of the agenda, and bring everyone up to date.

    Returns the time reached and the number of transitions.
    """
    events = 0
    while not halt[0]:
        windows = np.ceil((until - time) / rules.window)
        end = time + (until - time) / windows if windows > 1 else until
        prepare(rules, crowd, agenda.demand)
        if needs_tickets(agenda):
            break
        if _total_rate(rules, crowd) == 0:  # nothing happens, and so no bins are needed, until the next on the agenda
            end = min(until, max(end, next_due(agenda) * (1 - 1e-14)))
        time, count = _events(rules, crowd, agenda, rng, ask, halt, time, end)
        events += count
        for who in range(len(crowd.rows)):
            _update(rules, crowd, rng, who, time)
        if time == until:
            break
    return time, events


@inlined
def _update(rules: Rules, crowd: Crowd, rng: Array, who: int, time: float) -> None:
    diffusion = rules.diffusion[crowd.compartments.group_of[who]]
    catch_up(rules.terrain, rng, crowd.rows[who], crowd.cells, who, diffusion, time)


@inlined
def _bin(rules: Rules, crowd: Crowd, who: int) -> int:
    return bin_of(rules.bins.low, rules.bins.scale, rules.bins.shape, crowd.rows[who])


@inlined
def _place(crowd: Crowd, who: int) -> Vector:
    return coordinates(crowd.rows[who], crowd.rows.shape[1] - 1)


@compiled
def prepare(rules: Rules, crowd: Crowd, demand: Array) -> None:
    """Sort everyone into bins, and bound the rate of each channel."""
    starts, population, channels = crowd.bin_starts, len(crowd.rows), rules.channels
    if len(rules.rings):
        for b in range(len(starts)):
            starts[b] = 0
        for who in range(population):
            starts[_bin(rules, crowd, who)] += 1
        for b in range(len(crowd.loads)):
            crowd.loads[b] = starts[b] / population
        for b in range(1, len(starts)):
            starts[b] += starts[b - 1]
        for who in range(population):
            b = _bin(rules, crowd, who)
            starts[b] -= 1
            crowd.listed[starts[b]] = who
    for kernel in range(len(rules.rings)):
        crowd.crowded[kernel] = tabulate(rules.bins, kernel, crowd.loads, crowd.running[kernel])
    for channel in range(len(channels.flow)):
        crowd.rates[channel] = channels.weight[channel] * rules.tops[channels.flow[channel]]
        if channels.kernel[channel] != ALONE:
            crowd.rates[channel] *= crowd.crowded[channels.kernel[channel]] ** channels.power[channel]
    for c in range(len(rules.diffusion)):
        demand[c] = 0.0
        for channel in range(channels.timed[c], channels.starts[c + 1]):
            demand[c] += crowd.rates[channel]


@inlined
def _total_rate(rules: Rules, crowd: Crowd) -> float:
    starts, total = crowd.compartments.starts, 0.0
    for c in range(len(rules.diffusion)):
        for channel in range(rules.channels.starts[c], rules.channels.timed[c]):
            total += crowd.rates[channel] * (starts[c + 1] - starts[c])
    return total


@inlined
def _proposer(rules: Rules, crowd: Crowd, level: float) -> tuple[int, int]:
    """The channel and the individual at this level of the total rate; −1 if round-off overshoots."""
    starts = crowd.compartments.starts
    for c in range(len(rules.diffusion)):
        size = starts[c + 1] - starts[c]
        for channel in range(rules.channels.starts[c], rules.channels.timed[c]):
            if level < crowd.rates[channel] * size:
                rank = min(integer(level / crowd.rates[channel]), size - 1)
                return channel, integer(crowd.compartments.members[starts[c] + rank])
            level -= crowd.rates[channel] * size
    return -1, -1


@subroutine
def _events(
    rules: Rules, crowd: Crowd, agenda: Agenda, rng: Array, ask: Any, halt: Array, time: float, end: float
) -> tuple[float, int]:
    channels, events, total = rules.channels, 0, _total_rate(rules, crowd)
    while not halt[0]:
        proposal = time + exponential(rng) / total if total > 0 else np.inf
        time, channel, to = min(proposal, next_due(agenda)), -1, -1
        if time > end:
            break
        if time == proposal:
            channel, who = _proposer(rules, crowd, uniform(rng) * total)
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
        if channel < 0 and to < 0:
            continue
        _update(rules, crowd, rng, who, time)
        if channel >= 0:
            who, to = _subject(rules, crowd, rng, ask, channel, who, time), channels.to[channel]
            if who < 0:
                continue

        if has_memory(agenda, crowd.compartments.group_of[who]):
            agenda.holder[crowd.tickets[who]] = -1
        regroup(crowd.compartments, who, to)
        total, events = _total_rate(rules, crowd), events + 1
        if has_memory(agenda, to):
            crowd.tickets[who] = issue(agenda, to, who, time)
            if needs_tickets(agenda):
                return time, events
    return end, events


@inlined
def _subject(rules: Rules, crowd: Crowd, rng: Array, ask: Any, channel: int, who: int, time: float) -> int:
    """Who makes the transition that an individual proposes, or −1 if it is rejected."""
    channels, terrain = rules.channels, rules.terrain
    if channels.kernel[channel] != ALONE:
        who = _partner(rules, crowd, rng, ask, channel, who, time)
        if who < 0 or crowd.compartments.group_of[who] != channels.origin[channel]:
            return -1
    flow, row = channels.flow[channel], crowd.rows[who]
    site = crowd.cells[who] if len(terrain.strides) else bin_of(terrain.low, rules.site_scale, rules.site_shape, row)
    level = uniform(rng) * rules.tops[flow]
    return who if exceeds(rules.tables, ask, flow, time, site, _place(crowd, who), NOWHERE, level) else -1


@inlined
def _partner(rules: Rules, crowd: Crowd, rng: Array, ask: Any, channel: int, case: int, time: float) -> int:
    """Whom a proposed contact reaches, or −1. `contacts` explains the method."""
    kernel, power = rules.channels.kernel[channel], rules.channels.power[channel]
    here = _bin(rules, crowd, case)
    running = crowd.running[kernel, here]
    ceiling = running[len(running) - 1]
    if ceiling == 0 or not chance(rng, ceiling / crowd.crowded[kernel], power):
        return -1
    patience = 1000 + 20 * len(crowd.rows)
    for flips in range(1, patience + 1):
        offset = pick(running, uniform(rng))
        there = rules.bins.around[here, offset]
        first, last = crowd.bin_starts[there], crowd.bin_starts[there + 1]
        other = integer(crowd.listed[first + integer(uniform(rng) * (last - first))])
        if power == 1 and crowd.compartments.group_of[other] != rules.channels.origin[channel]:
            return -1
        _update(rules, crowd, rng, other, time)
        distance = separation(rules.terrain, crowd.rows[case], crowd.rows[other])
        ring, level = (
            integer(distance * rules.rings[kernel]),
            uniform(rng) * rules.bins.bounds[kernel, offset],
        )
        if exceeds(
            rules.tables, ask, len(rules.tops) + kernel, time, ring, _place(crowd, other), _place(crowd, case), level
        ):
            return other
        if gives_up(rng, power, flips):
            return -1
    other, total = _search_everyone(rules, crowd, rng, ask, kernel, case, time)
    return other if uniform(rng) < late_success(total / len(crowd.rows) / ceiling, power, patience) else -1


@subroutine
def _search_everyone(
    rules: Rules, crowd: Crowd, rng: Array, ask: Any, kernel: int, case: int, time: float
) -> tuple[int, float]:
    """One individual drawn in proportion to the kernel, and the kernel's sum over all of them."""
    chosen, total, index = -1, 0.0, len(rules.tops) + kernel
    for other in range(len(crowd.rows)):
        _update(rules, crowd, rng, other, time)
        distance = separation(rules.terrain, crowd.rows[case], crowd.rows[other])
        ring = integer(distance * rules.rings[kernel])
        low, high = bounds_at(rules.tables, index, time, ring)
        value = low if low == high else ask(index, time, ring, *_place(crowd, other), *_place(crowd, case))
        total += value
        if uniform(rng) * total < value:
            chosen = other
    return chosen, total
