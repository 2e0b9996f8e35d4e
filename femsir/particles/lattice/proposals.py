"""Proposals for the mesh engine, drawn some way ahead.

While no entry changes its class or its bound, when and where the next proposals come does not depend on what becomes
of those before them. Drawn together and without branches, their waits for memory overlap.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.particles.lattice.classes import MANY, Classes, draw_entries
from femsir.particles.lattice.hops import HopTable
from femsir.runtime.intrinsics import either
from femsir.runtime.jit import inlined, integer, unsigned
from femsir.runtime.random_numbers import fill_exponential, fill_uniform, streams
from femsir.runtime.records import record

MOST_AHEAD = 64
NO_HOP = -1
_STOCK = 256


@record
class Proposals(NamedTuple):
    """The next proposals, and the random numbers for them.

    Attributes:
        times, entries, nodes: (proposal,) when each comes, and from where.
        ranks: it stands if its entry then has more members than this.
        targets: the node to hop to, or NO_HOP.
        levels: unless it is a hop, a level in the sum of the rates of the entry's events and contacts.
        places: a working array.
        stock: (3, draw) an exponential and two uniform numbers for each proposal.
        used: (1,) how many of those have been looked at. The others serve again when proposals are dropped.
        streams: the states of the generators of the uniform numbers.
    """

    times: Array
    entries: Array
    nodes: Array
    ranks: Array
    targets: Array
    levels: Array
    places: Array
    stock: Array
    used: Array
    streams: Array


def make_proposals(rng: np.random.Generator) -> Proposals:
    times, levels, places = np.empty((3, MOST_AHEAD))
    entries, nodes, ranks, targets = np.empty((4, MOST_AHEAD), np.int64)
    stock = np.empty((3, _STOCK))
    used = np.array([_STOCK])
    return Proposals(times, entries, nodes, ranks, targets, levels, places, stock, used, streams(rng, _STOCK))


@inlined
def draw_proposals(
    hops: HopTable, classes: Classes, each: Array, proposals: Proposals, rng: Array, time: float, wanted: int
) -> int:
    """Returns the number of proposals, which may be less than is wanted."""
    stock = proposals.stock
    if proposals.used[0] >= _STOCK:
        fill_exponential(rng, stock[0])
        fill_uniform(proposals.streams, stock[1])
        fill_uniform(proposals.streams, stock[2])
        proposals.used[0] = 0
    first = proposals.used[0]
    last = min(first + wanted, _STOCK)
    rate = draw_entries(classes, stock[1, first:last], proposals.places, proposals.entries, proposals.levels)
    if rate == 0:
        proposals.times[0] = np.inf
        return 1
    waits = stock[0, first:last]
    mean_wait = 1 / rate
    for k in range(len(waits)):
        time += mean_wait * waits[k]
        proposals.times[k] = time
    _draw_hops(hops, each, proposals, stock[2, first:last])
    return last - first


@inlined
def _draw_hops(hops: HopTable, each: Array, proposals: Proposals, uniforms: Array) -> None:
    """Find which proposals are hops, and along which edges."""
    rows = len(hops.factor)
    per_row = 1 / rows
    for k in range(len(uniforms)):
        proposals.nodes[k] = integer((proposals.entries[k] + 0.5) * per_row)
    for k in range(len(uniforms)):
        node = proposals.nodes[k]
        row = unsigned(proposals.entries[k] - node * rows)
        rate = each[unsigned(proposals.entries[k])]
        level = uniforms[k] * rate
        factor = hops.factor[row]
        running = hops.running[unsigned(hops.pattern[row])]
        first = unsigned(hops.first_edge[unsigned(node)])
        last = unsigned(hops.first_edge[unsigned(node + 1)])
        chosen = first
        hop_rate = 0.0
        for edge in range(first, last):
            hop_rate = factor * running[edge]
            chosen += unsigned(level >= hop_rate)
        proposals.ranks[k] = integer(min(proposals.levels[k] / rate, MANY))
        proposals.levels[k] = level - hop_rate
        proposals.targets[k] = either(chosen < last, hops.heads[chosen], NO_HOP)
