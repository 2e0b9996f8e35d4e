"""The event loop of the mesh engine, at constant work per event.

An entry is one compartment at one node. Entries are kept in classes whose rates lie within a factor of two,
so one is drawn by choosing among a few classes and then uniformly, with rejection.
"""

from typing import Any, NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compute import compiled, inlined, integer, subroutine
from femsir.particles.contacts import ALONE, LOCAL, Channels, chance, gives_up, late_success, pick, tabulate
from femsir.particles.draws import exponential, uniform
from femsir.particles.envelopes import Tables, exceeds
from femsir.particles.groups import Groups, regroup
from femsir.particles.pairs import Pairs, pair_weight

CLASSES = 128


class Rules(NamedTuple):
    """What all runs share.

    Attributes:
        first_hop, targets, hops: each node's neighbours, and the running sum of the rates to them at D = 1.
        volumes: N times each node's weight, so that a head count divided by it is a density.
        tops: each rate's bound at each node.
        peaks: each rate's bound anywhere.
        capped: whether some rate grows with the head count at a node, which then needs a bound.
    """

    first_hop: Array
    targets: Array
    hops: Array
    volumes: Array
    diffusion: Array
    channels: Channels
    tables: Tables
    tops: Array
    peaks: Array
    capped: bool


class Crowd(NamedTuple):
    """One run's state, and its working arrays.

    Attributes:
        counts: head counts, as (node, compartment); flattened, by entry.
        present, caps: the head count at each node, and a bound on it.
        each: the rate at which one member of an entry proposes events.
        shares: the part of that due to each channel, as (node, channel).
        limits: the largest rate in each class.
        within: for each kernel, the running sum of the nodes' loads inside each bin.
        running: see `tabulate`; one table for each kernel.
    """

    counts: Array
    present: Array
    caps: Array
    each: Array
    shares: Array
    classes: Groups
    limits: Array
    within: Array
    loads: Array
    running: Array


@compiled
def advance(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
) -> int:
    """Run from `time` to `until`. Returns the number of hops and transitions."""
    events = 0
    for node in range(len(crowd.caps)):
        crowd.caps[node] = 0
    while time < until and not halt[0]:
        _bound_counts(rules, crowd)
        _bound_rates(rules, pairs, crowd)
        total = _classify(crowd, 1 / (until - time))
        time, count = _events(rules, pairs, crowd, rng, ask, halt, time, until, total)
        events += count
    return events


@subroutine
def _bound_counts(rules: Rules, crowd: Crowd) -> None:
    """Leave room at each node for chance, and for its neighbours' density to flow in."""
    for node in range(len(crowd.caps)):
        expected = float(crowd.present[node])
        for hop in range(rules.first_hop[node], rules.first_hop[node + 1]):
            other = rules.targets[hop]
            expected = max(expected, crowd.present[other] * min(rules.volumes[node] / rules.volumes[other], 2.0))
        if rules.first_hop[node + 1] > rules.first_hop[node]:
            expected += 0.1 * expected + 4 * np.sqrt(expected) + 3
        crowd.caps[node] = max(crowd.caps[node], integer(expected))


@inlined
def _load(rules: Rules, pairs: Pairs, kernel: int, node: int, count: int) -> float:
    """N times the weight of a node with this head count, in the sum over a case's contacts."""
    power = pairs.density_power[kernel]
    return float(count) if power == 1 else rules.volumes[node] * (count / rules.volumes[node]) ** power


@subroutine
def _bound_rates(rules: Rules, pairs: Pairs, crowd: Crowd) -> None:
    channels, population = rules.channels, 0
    for node in range(len(crowd.caps)):
        population += crowd.present[node]
    for kernel in range(len(pairs.density_power)):
        for b in range(len(crowd.loads)):
            load = 0.0
            for slot in range(pairs.bin_starts[b], pairs.bin_starts[b + 1]):
                load += _load(rules, pairs, kernel, pairs.listed[slot], crowd.caps[pairs.listed[slot]])
                crowd.within[kernel, slot] = load
            crowd.loads[b] = load / population
        tabulate(pairs.bins, kernel, crowd.loads, crowd.running[kernel])
    for node in range(len(crowd.caps)):
        for c in range(len(rules.diffusion)):
            rate = rules.diffusion[c] * _leaving(rules, node)
            for channel in range(channels.starts[c], channels.starts[c + 1]):
                flow, kernel = channels.flow[channel], channels.kernel[channel]
                if kernel == ALONE:
                    share = rules.tops[flow, node]
                elif kernel == LOCAL:
                    share = rules.tops[flow, node] * (crowd.caps[node] / rules.volumes[node]) ** channels.power[channel]
                else:
                    ceiling = crowd.running[kernel, pairs.bin_of[node], crowd.running.shape[2] - 1]
                    share = rules.peaks[flow] * ceiling ** pairs.crowd_power[kernel] if ceiling > 0 else 0.0
                crowd.shares[node, channel] = channels.weight[channel] * share
                rate += crowd.shares[node, channel]
            crowd.each[node * len(rules.diffusion) + c] = rate


@inlined
def _leaving(rules: Rules, node: int) -> float:
    last = rules.first_hop[node + 1]
    return rules.hops[last - 1] if last > rules.first_hop[node] else 0.0


@subroutine
def _classify(crowd: Crowd, negligible: float) -> float:
    """Sort all entries into classes. Returns the total rate of proposals."""
    least, most = np.inf, 0.0
    for rate in crowd.each:
        least, most = (min(least, rate) if rate > 0 else least), max(most, rate)
    # The limits are powers of two, so that the total is updated without round-off.
    crowd.limits[0] = 0.0
    crowd.limits[1] = 2 ** np.ceil(np.log2(max(min(least, most), min(negligible, most), most * 1e-12, 1e-200)))
    for k in range(2, CLASSES):
        crowd.limits[k] = 2 * crowd.limits[k - 1]
    total = 0.0
    for entry in range(len(crowd.each)):
        _reclassify(crowd, entry)
        total += crowd.limits[crowd.classes.group_of[entry]]
    return total


@inlined
def _reclassify(crowd: Crowd, entry: int) -> float:
    """Put an entry in the class of its rate. Returns the change in the total rate of proposals."""
    rate, limits = crowd.counts[entry] * crowd.each[entry], crowd.limits
    old = new = integer(crowd.classes.group_of[entry])
    while rate > limits[new]:
        new += 1
    while new > 0 and rate <= limits[new - 1]:
        new -= 1
    if new == old:
        return 0.0
    regroup(crowd.classes, entry, new)
    return limits[new] - limits[old]


@subroutine
def _events(
    rules: Rules,
    pairs: Pairs,
    crowd: Crowd,
    rng: Array,
    ask: Any,
    halt: Array,
    time: float,
    until: float,
    total: float,
) -> tuple[float, int]:
    """Run until `until`, or until a node outgrows its cap. Returns the time reached and the events."""
    channels, classes, width, events = rules.channels, crowd.classes, len(rules.diffusion), 0
    while total > 0 and not halt[0]:
        time += exponential(rng) / total
        if time >= until:
            break
        # One uniform number chooses the class, the entry, whether to accept, and the kind of event.
        level, k = uniform(rng) * total, integer(classes.group_of[classes.members[len(classes.members) - 1]])
        while k > 0 and level >= (classes.starts[k + 1] - classes.starts[k]) * crowd.limits[k]:
            level -= (classes.starts[k + 1] - classes.starts[k]) * crowd.limits[k]
            k -= 1
        if k == 0:
            continue
        rank = integer(level / crowd.limits[k])
        entry, level = integer(classes.members[classes.starts[k] + rank]), level - rank * crowd.limits[k]
        if level >= crowd.counts[entry] * crowd.each[entry]:
            continue
        level /= crowd.counts[entry]
        node = integer(np.uint32(entry) // np.uint32(width))
        c = entry - node * width

        if level < rules.diffusion[c] * _leaving(rules, node):
            hop = rules.first_hop[node]
            for passed in range(np.uint64(hop), np.uint64(rules.first_hop[node + 1] - 1)):
                hop += level >= rules.diffusion[c] * rules.hops[passed]  # no branch to mispredict
            crowd.present[node] -= 1
            node = integer(rules.targets[hop])
            crowd.present[node] += 1
            arrival = node * width + c
        else:
            level -= rules.diffusion[c] * _leaving(rules, node)
            channel = channels.starts[c]
            while channel < channels.starts[c + 1] and level >= crowd.shares[node, channel]:
                level -= crowd.shares[node, channel]
                channel += 1
            if channel == channels.starts[c + 1]:
                continue
            node = _transition_site(rules, pairs, crowd, rng, ask, channel, node, time)
            if node < 0:
                continue
            entry, arrival = node * width + channels.origin[channel], node * width + channels.to[channel]

        crowd.counts[entry] -= 1
        crowd.counts[arrival] += 1
        total += _reclassify(crowd, entry) + _reclassify(crowd, arrival)
        events += 1
        if rules.capped and crowd.present[node] > crowd.caps[node]:
            return time, events
    return until, events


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
        node, top = _contact(rules, pairs, crowd, rng, kernel, node), rules.peaks[flow]
    elif kernel == LOCAL and not chance(rng, crowd.present[node] / crowd.caps[node], power):
        return -1
    if node < 0:
        return -1
    susceptible = crowd.counts[node * len(rules.diffusion) + channels.origin[channel]]
    if kernel != ALONE and uniform(rng) * crowd.present[node] >= susceptible:
        return -1
    return node if exceeds(rules.tables, ask, flow, time, node, (0.0, 0.0, 0.0), uniform(rng) * top) else -1


@subroutine
def _contact(rules: Rules, pairs: Pairs, crowd: Crowd, rng: Array, kernel: int, case: int) -> int:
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
                uniform(rng) * pairs.bins.bounds[kernel, offset] * _load(rules, pairs, kernel, node, crowd.caps[node])
            )
            if level < pair_weight(pairs, kernel, case, node) * _load(rules, pairs, kernel, node, crowd.present[node]):
                return node
        if gives_up(rng, power, flips):
            return -1
    chosen, total, population = -1, 0.0, 0
    for node in range(len(crowd.caps)):
        value = pair_weight(pairs, kernel, case, node) * crowd.present[node]
        total, population = total + value, population + crowd.present[node]
        if value > 0 and uniform(rng) * total < value:
            chosen = node
    heads = total / population / running[len(running) - 1]
    return chosen if uniform(rng) < late_success(heads, power, patience) else -1
