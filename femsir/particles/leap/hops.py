"""Moving head counts between nodes for a stretch of time, at given hop rates.

Most edges are swept one after another. Each trades individuals between its two ends at random, so counts
stay whole and non-negative, and a population at rest stays at rest. A sweep there and back is a Strang splitting, of
second order.

A tiny cell, or a copy of a node on a border, is left far more quickly than its neighbours. Sweeps would have to be as
quick. So the edges of such *fast* nodes are taken out of the sweeps. Between the way there and the way back they are
followed exactly, by the exponential of their generator.
"""

import math
from threading import Lock
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.particles.leap.samplers import binomial, exchange
from femsir.runtime.intrinsics import either
from femsir.runtime.jit import compiled, inlined, unsigned
from femsir.runtime.random_numbers import uniform
from femsir.space.domains.domain import Domain
from femsir.space.fem.edges import Edges

# A node is fast if its members hop this many times as often as a sweep is meant for.
_FAST = 5.0
# An individual's chance of ending at a node is neglected below this.
_NEGLIGIBLE = 1e-7
# Where a destination is expected to get fewer individuals than this, it is quicker to place them one by one.
_FEW = 4

_known_sweeps: WeakKeyDictionary[Domain, dict[tuple[float, bytes], "Sweeps"]] = WeakKeyDictionary()
_building = Lock()


class Exchanges(NamedTuple):
    """The undirected edges of a sweep, in order.

    Attributes:
        ends: (edge, 2), its two nodes.
        chances: (edge, 2), that an individual at each end moves to the other.
    """

    ends: Array
    chances: Array


class Destinations(NamedTuple):
    """Where the fast edges take an individual: the rows of a transition matrix, likeliest entries first.

    Attributes:
        origins: the nodes that have a row.
        starts: each row's first entry.
        nodes: each entry's destination.
        remaining: the probability of each entry and all those after it in its row.
    """

    origins: Array
    starts: Array
    nodes: Array
    remaining: Array


class Sweeps:
    """The hops of one kind of individual over one stretch of time.

    Args:
        edges, order: the directed edges, and their `sweep_order`.
        hops: (edge,), the hop rate along each edge times the length of the stretch.
        hops_per_sweep: how often an individual in a cell of the usual size may hop in one sweep.
    """

    def __init__(self, edges: Edges, order: Array, hops: Array, hops_per_sweep: float) -> None:
        node_count = len(edges.domain.nodes)
        self._rounds = max(math.ceil(usual_hop_rate(edges, hops) / (2 * hops_per_sweep)), 1)
        most_hops = min(_FAST * hops_per_sweep, 2)  # above 2, the chances below could exceed 1
        fast_nodes = edges.outflow(hops) > 2 * self._rounds * most_hops
        if 2 * self._rounds * len(hops) > node_count**2:  # even a full matrix takes fewer draws
            self._rounds = 1
            fast_nodes[:] = True
        hops = hops / self._rounds
        is_fast = fast_nodes[edges.tails] | fast_nodes[edges.heads]

        swept = order[~is_fast[order]]
        both_ways = np.stack([hops[swept], hops[edges.reverse[swept]]], axis=1) / 2
        # The trapezoidal rule for the edge's two-state chain. On a line it gives sweeps the exact diffusivity.
        chances = both_ways / (1 + both_ways.sum(axis=1, keepdims=True) / 2)
        self._exchanges = Exchanges(np.stack([edges.tails[swept], edges.heads[swept]], axis=1), chances)
        self._destinations = _destinations(edges.tails[is_fast], edges.heads[is_fast], hops[is_fast])

    def move(self, counts: Array, streams: Array, events: Array) -> None:
        """Move `counts` (cohort, run, node), and add the moves to each run's `events`."""
        landed = np.zeros(counts.shape[2], np.int64)
        _move(self._exchanges, self._destinations, self._rounds, counts, landed, streams, events)


def shared_sweeps(edges: Edges, hops: Array, hops_per_sweep: float, kept: int) -> Sweeps:
    """`Sweeps`, of which each domain keeps the latest few. Rows, threads and models with equal hops share them."""
    key = (hops_per_sweep, hops.tobytes())
    with _building:
        known = _known_sweeps.setdefault(edges.domain, {})
        known[key] = sweeps = known.pop(key, None) or Sweeps(edges, sweep_order(edges), hops, hops_per_sweep)
        while len(known) > kept:
            del known[next(iter(known))]
    return sweeps


def usual_hop_rate(edges: Edges, rates: Array) -> float:
    """The rate of hops of the mesh's usual length that would spread individuals as these `rates` (edge,) do.

    Tiny cells hardly count in it, and the links between the copies of a node not at all.
    """
    domain = edges.domain
    squared_lengths = np.einsum("ae,ae->e", edges.vectors, edges.vectors)
    spreading = (domain.weights[edges.tails] * rates * squared_lengths).sum() / domain.measure
    return float(spreading / domain.spacing**2)


def sweep_order(edges: Edges) -> Array:
    """One direction of each edge, shuffled within blocks.

    Successive edges then seldom share a node, so the processor overlaps their draws, and a block stays in its cache.
    """
    one_way = np.flatnonzero(edges.tails < edges.heads)
    blocks = np.arange(len(one_way)) // 1024
    return one_way[np.argsort(blocks + np.random.default_rng(0).random(len(one_way)))]


def transition_matrix(hops: sparse.csr_array) -> sparse.csr_array:
    """exp(Q) for the generator Q with these entries off its diagonal, by scaling and squaring.

    The scaled exponential is summed by uniformisation (Jensen), so nothing is ever subtracted and small
    probabilities keep their relative accuracy.
    """
    leaving = hops.sum(axis=1)
    squarings = max(math.ceil(math.log2(16 * leaving.max())), 0)
    identity = sparse.eye_array(len(leaving), format="csr")
    jumps = (hops + sparse.diags_array(leaving.max() - leaving)) / 2**squarings
    matrix = identity
    for power in range(5, 0, -1):  # Horner's rule
        matrix = _pruned(identity + jumps @ matrix / power, _NEGLIGIBLE / 2**squarings)
    for remaining in reversed(range(squarings)):
        matrix = _normalised(matrix)
        matrix = _pruned(matrix @ matrix, _NEGLIGIBLE / 2**remaining)
    return _normalised(matrix)


def _pruned(matrix: sparse.csr_array, least: float) -> sparse.csr_array:
    matrix.data[matrix.data < least] = 0
    matrix.eliminate_zeros()
    return matrix


def _normalised(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return matrix


def _destinations(tails: Array, heads: Array, hops: Array) -> Destinations:
    """For the chain that has only these edges."""
    if not hops.any():
        return Destinations(np.empty(0, np.int64), np.zeros(1, np.int64), np.empty(0, np.int64), np.empty(0))
    origins = np.unique(tails).astype(np.int64)
    local_ends = (np.searchsorted(origins, tails), np.searchsorted(origins, heads))
    matrix = transition_matrix(sparse.csr_array((hops, local_ends), shape=(len(origins), len(origins))))
    starts = matrix.indptr.astype(np.int64)
    row_of_entry = np.repeat(np.arange(len(origins)), np.diff(starts))
    ranked = np.lexsort((-matrix.data, row_of_entry))
    remaining = matrix.data[ranked]
    _sum_from_the_end(starts, remaining)
    return Destinations(origins, starts, origins[matrix.indices[ranked]], remaining)


@compiled
def _sum_from_the_end(starts: Array, values: Array) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row + 1] - 2, starts[row] - 1, -1):
            values[entry] += values[entry + 1]


@compiled
def _move(
    exchanges: Exchanges,
    destinations: Destinations,
    rounds: int,
    counts: Array,
    landed: Array,
    streams: Array,
    events: Array,
) -> None:
    edge_count = len(exchanges.ends)
    for cohort in range(counts.shape[0]):
        for run in range(counts.shape[1]):
            members = counts[cohort, run]
            if _is_empty(members):
                continue
            for _ in range(rounds):
                events[run] += _sweep(exchanges, 0, edge_count, members, streams[run])
                events[run] += _scatter(destinations, members, landed, streams[run])
                events[run] += _sweep(exchanges, edge_count - 1, -1, members, streams[run])


@inlined
def _is_empty(members: Array) -> bool:
    total = 0
    for node in range(len(members)):
        total += members[node]
    return total == 0


@inlined
def _sweep(exchanges: Exchanges, first: int, beyond: int, members: Array, stream: Array) -> int:
    """Trade along the edges from `first` up or down to `beyond`. Returns the number of moves."""
    moves = 0
    for turn in range(first, beyond, 1 if first < beyond else -1):
        edge = unsigned(turn)
        tail = exchanges.ends[edge, 0]
        head = exchanges.ends[edge, 1]
        going = exchanges.chances[edge, 0]
        coming = exchanges.chances[edge, 1]
        net, moved = exchange(stream, members[tail], going, members[head], coming)
        members[tail] -= net
        members[head] += net
        moves += moved
    return moves


@inlined
def _scatter(destinations: Destinations, members: Array, landed: Array, stream: Array) -> int:
    """Share out each origin's members by a multinomial draw. Returns how many end elsewhere."""
    nodes = destinations.nodes
    remaining = destinations.remaining
    moves = 0
    for row in range(len(destinations.origins)):
        origin = destinations.origins[row]
        waiting = members[origin]
        moves += waiting + landed[origin]
        entry = destinations.starts[row]
        last = destinations.starts[row + 1] - 1
        while entry < last:
            chance = 1 - remaining[entry + 1] / remaining[entry]
            if waiting * chance < _FEW:
                break
            taken = binomial(stream, waiting, chance)
            landed[nodes[entry]] += taken
            waiting -= taken
            entry += 1
        if entry == last:
            landed[nodes[last]] += waiting
        else:
            for _ in range(waiting):
                landed[nodes[_entry_at(remaining, entry, last, uniform(stream) * remaining[entry])]] += 1
        moves -= landed[origin]
    for origin in destinations.origins:
        members[origin] = landed[origin]
        landed[origin] = 0
    return moves


@inlined
def _entry_at(remaining: Array, first: int, last: int, level: float) -> int:
    """The last of the entries from `first` to `last` whose remaining probability exceeds the level."""
    size = last - first + 1
    while size > 1:  # a bisection without branches, which could not be predicted
        half = size >> 1
        first = either(remaining[unsigned(first + half)] > level, first + half, first)
        size -= half
    return first
