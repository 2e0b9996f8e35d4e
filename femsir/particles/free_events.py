"""The event loop of the free engine. Positions are brought up to date only when an event needs them."""

from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compute import compiled, inlined, integer, subroutine
from femsir.particles.brownian import Terrain, catch_up, coordinates, separation
from femsir.particles.contacts import (
    ALONE,
    Bins,
    Channels,
    bin_of,
    chance,
    gives_up,
    late_success,
    pick,
    tabulate,
)
from femsir.particles.draws import exponential, uniform
from femsir.particles.envelopes import Tables, bounds_at, exceeds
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
        listed, bin_starts: the individuals by bin, as they were when the window began.
        running: see `tabulate`; one table for each kernel.
        crowded: each kernel's largest W_max.
        rates: the rate at which one individual proposes on each channel.
    """

    rows: Array
    cells: Array
    compartments: Groups
    listed: Array
    bin_starts: Array
    loads: Array
    running: Array
    crowded: Array
    rates: Array


@compiled
def advance(rules: Rules, crowd: Crowd, rng: Array, ask: Any, halt: Array, time: float, until: float) -> int:
    """Run from `time` to `until`, and bring everyone up to date. Returns the number of transitions."""
    events = 0
    while time < until and not halt[0]:
        windows = np.ceil((until - time) / rules.window)
        end = time + (until - time) / windows if windows > 1 else until
        _prepare(rules, crowd)
        if _total_rate(rules, crowd) == 0:
            end = until
        events += _events(rules, crowd, rng, ask, halt, time, end)
        time = end
        for who in range(len(crowd.rows)):
            _update(rules, crowd, rng, who, time)
    return events


@inlined
def _update(rules: Rules, crowd: Crowd, rng: Array, who: int, time: float) -> None:
    diffusion = rules.diffusion[crowd.compartments.group_of[who]]
    catch_up(rules.terrain, rng, crowd.rows[who], crowd.cells, who, diffusion, time)


@inlined
def _bin(rules: Rules, crowd: Crowd, who: int) -> int:
    return bin_of(rules.bins.low, rules.bins.scale, rules.bins.shape, crowd.rows[who])


@subroutine
def _prepare(rules: Rules, crowd: Crowd) -> None:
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


@inlined
def _total_rate(rules: Rules, crowd: Crowd) -> float:
    starts, total = crowd.compartments.starts, 0.0
    for c in range(len(rules.diffusion)):
        for channel in range(rules.channels.starts[c], rules.channels.starts[c + 1]):
            total += crowd.rates[channel] * (starts[c + 1] - starts[c])
    return total


@inlined
def _proposer(rules: Rules, crowd: Crowd, level: float) -> tuple[int, int]:
    """The channel and the individual at this level of the total rate; −1 if round-off overshoots."""
    starts = crowd.compartments.starts
    for c in range(len(rules.diffusion)):
        size = starts[c + 1] - starts[c]
        for channel in range(rules.channels.starts[c], rules.channels.starts[c + 1]):
            if level < crowd.rates[channel] * size:
                rank = min(integer(level / crowd.rates[channel]), size - 1)
                return channel, integer(crowd.compartments.members[starts[c] + rank])
            level -= crowd.rates[channel] * size
    return -1, -1


@subroutine
def _events(rules: Rules, crowd: Crowd, rng: Array, ask: Any, halt: Array, time: float, end: float) -> int:
    channels, terrain, events = rules.channels, rules.terrain, 0
    total = _total_rate(rules, crowd)
    while total > 0 and not halt[0]:
        time += exponential(rng) / total
        if time >= end:
            break
        channel, who = _proposer(rules, crowd, uniform(rng) * total)
        if who < 0:
            continue
        _update(rules, crowd, rng, who, time)
        if channels.kernel[channel] != ALONE:
            who = _partner(rules, crowd, rng, ask, channel, who, time)
            if who < 0 or crowd.compartments.group_of[who] != channels.origin[channel]:
                continue
        flow, row = channels.flow[channel], crowd.rows[who]
        site = (
            crowd.cells[who] if len(terrain.strides) else bin_of(terrain.low, rules.site_scale, rules.site_shape, row)
        )
        point = coordinates(row, len(row) - 1)
        if exceeds(rules.tables, ask, flow, time, site, point, uniform(rng) * rules.tops[flow]):
            regroup(crowd.compartments, who, channels.to[channel])
            total = _total_rate(rules, crowd)
            events += 1
    return events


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
        if exceeds(rules.tables, ask, len(rules.tops) + kernel, time, ring, (distance, 0.0, 0.0), level):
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
        value = low if low == high else ask(index, time, ring, distance, 0.0, 0.0)
        total += value
        if uniform(rng) * total < value:
            chosen = other
    return chosen, total
