"""The mesh engine's state, and bounds on the rates of its events.

An entry is one compartment at one node. Entries are kept in classes whose rates lie within a factor of about two,
so one is drawn by choosing among a few classes and then uniformly, with rejection.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.buckets import Groups, regroup
from femsir.particles.contacts import ALONE, LOCAL, Channels, tabulate
from femsir.particles.envelopes import Tables
from femsir.particles.event_queue import Agenda
from femsir.particles.lattice.pairs import Pairs
from femsir.runtime.jit import inlined, integer, subroutine, unsigned

CLASSES = 128
_SLACK = 0.4  # an entry stays in its class down to this share of the limit, so that it does not go to and fro


class Rules(NamedTuple):
    """What all runs share.

    Attributes:
        first_hop, targets, hops, hop_row, diffusion: the `starts`, `targets`, `table`, `rows` and `factors` of `Hops`.
        volumes: N times each node's weight, so that a head count divided by it is a density.
        tops: each rate's bound at each node.
        peaks: each rate's bound anywhere.
        capped: whether some rate grows with the head count at a node, which then needs a bound.
        asked: whether each kernel is a function of two points, whose values come from Python.
        tallies: the row that counts the transitions from one compartment to another, or −1.
    """

    first_hop: Array
    targets: Array
    hops: Array
    hop_row: Array
    volumes: Array
    diffusion: Array
    channels: Channels
    tables: Tables
    tops: Array
    peaks: Array
    capped: bool
    asked: Array
    tallies: Array


class Crowd(NamedTuple):
    """One run's state, and its working arrays.

    Attributes:
        counts: head counts, as (node, compartment); flattened, by entry.
        tallied: the transitions so far, as (row, node).
        present, caps: the head count at each node, and a bound on it.
        each: the rate at which one member of an entry proposes events.
        shares: the part of that due to each channel, as (node, channel).
        limits: the largest rate in each class.
        ranges: the least and the most head count with which each entry stays in its class.
        within: for each kernel, the running sum of the nodes' loads inside each bin.
        running: see `tabulate`; one table for each kernel.
    """

    counts: Array
    tallied: Array
    present: Array
    caps: Array
    each: Array
    shares: Array
    classes: Groups
    limits: Array
    ranges: Array
    within: Array
    loads: Array
    running: Array


@subroutine
def bound_counts(rules: Rules, crowd: Crowd) -> None:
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
def node_load(rules: Rules, pairs: Pairs, kernel: int, node: int, count: int) -> float:
    """N times the weight of a node with this head count, in the sum over a case's contacts."""
    power = pairs.density_power[kernel]
    return float(count) if power == 1 else rules.volumes[node] * (count / rules.volumes[node]) ** power


@subroutine
def bound_rates(rules: Rules, pairs: Pairs, crowd: Crowd, agenda: Agenda) -> None:
    channels, population = rules.channels, 0
    for c in range(len(rules.diffusion)):
        agenda.demand[c] = 0.0
    for node in range(len(crowd.caps)):
        population += crowd.present[node]
    for kernel in range(len(pairs.density_power)):
        for b in range(len(crowd.loads)):
            load = 0.0
            for slot in range(pairs.bin_starts[b], pairs.bin_starts[b + 1]):
                load += node_load(rules, pairs, kernel, pairs.listed[slot], crowd.caps[pairs.listed[slot]])
                crowd.within[kernel, slot] = load
            crowd.loads[b] = load / population
        tabulate(pairs.bins, kernel, crowd.loads, crowd.running[kernel])
    for node in range(len(crowd.caps)):
        for c in range(len(rules.diffusion)):
            rate, timed = _hop_rate(rules, node, c), 0.0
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
                if channel < channels.timed[c]:
                    rate += crowd.shares[node, channel]
                else:
                    timed += crowd.shares[node, channel]
            agenda.demand[c] = max(agenda.demand[c], timed)
            crowd.each[node * len(rules.diffusion) + c] = rate


@inlined
def _hop_rate(rules: Rules, node: int, c: int) -> float:
    first, last, own = rules.first_hop[unsigned(node)], rules.first_hop[unsigned(node + 1)], unsigned(c)
    return rules.diffusion[own] * rules.hops[unsigned(rules.hop_row[own]), unsigned(last - 1)] if last > first else 0.0


@subroutine
def classify(crowd: Crowd, negligible: float) -> None:
    """Sort all entries into classes."""
    least, most = np.inf, 0.0
    for rate in crowd.each:
        least, most = (min(least, rate) if rate > 0 else least), max(most, rate)
    crowd.limits[0] = 0.0
    crowd.limits[1] = 2 ** np.ceil(np.log2(max(min(least, most), min(negligible, most), most * 1e-12, 1e-200)))
    for k in range(2, CLASSES):
        crowd.limits[k] = 2 * crowd.limits[k - 1]
    for entry in range(len(crowd.each)):
        _place(crowd, entry)


@inlined
def reclassify(crowd: Crowd, entry: int) -> bool:
    """Keep an entry in a class that suits its head count. Returns whether that is another."""
    own = unsigned(entry)
    return not crowd.ranges[own, 0] <= crowd.counts[own] <= crowd.ranges[own, 1] and _place(crowd, entry)


@inlined
def _place(crowd: Crowd, entry: int) -> bool:
    each, count, limits = crowd.each[entry], crowd.counts[entry], crowd.limits
    old = new = integer(crowd.classes.group_of[entry])
    while count * each > limits[new]:
        new += 1
    while new > 0 and count * each <= limits[new - 1]:
        new -= 1
    regroup(crowd.classes, entry, new)
    room = min(limits[new] / each, 1e18) if each > 0 else 1e18
    crowd.ranges[entry, 0], crowd.ranges[entry, 1] = min(integer(_SLACK * room) + 1, count) * (each > 0), integer(room)
    return new != old
