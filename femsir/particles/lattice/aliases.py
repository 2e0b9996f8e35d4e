"""Choosing the edge of a hop in constant time and with no branch, by the alias method.

Each of a node's edges has an equal share of a uniform number. An edge whose rate is below their mean gives the rest of
its share to one whose rate is above it, its *alias*.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.intrinsics import either, scaled
from femsir.runtime.jit import compiled, inlined, integer, unsigned
from femsir.runtime.records import record

_SHARE_BITS = 48  # which leaves room for a node with 32,000 edges
_WHOLE = 2**_SHARE_BITS
_EDGE = np.dtype(
    [
        ("kept", np.int64),  # how much of its share it keeps, out of _WHOLE
        ("step", np.int32),  # what a hop along it adds to the node's number
        ("alias_step", np.int32),
    ],
    align=True,
)


@record
class Aliases(NamedTuple):
    """For several patterns of hop rates on the same edges.

    Attributes:
        totals: (pattern, node) the rate along all of its edges.
        first_edges: (pattern, node) where its edges begin. A node that is like the one before it shares them, which
            keeps the table of a regular grid in the processor's cache.
        edges: see `_EDGE`. The last leads nowhere.
    """

    totals: Array
    first_edges: Array
    edges: Array


def make_aliases(starts: Array, heads: Array, weights: Array, flows: Array) -> Aliases:
    """For flows as (pattern, edge). A hop's rate is the flow over the weight of the node that it leaves.

    Args:
        starts, heads: (node + 1,) where each node's edges begin, and (edge,) where each leads.
    """
    totals = np.empty((len(flows), len(weights)))
    first_edges = np.empty(totals.shape, np.uint32)
    edges = np.zeros(flows.size + 1, _EDGE)
    flows = np.maximum(flows, 0.0, order="C")  # only round-off is negative here
    used = _share_out(starts, np.asarray(heads, np.int64), flows, Aliases(totals, first_edges, edges))
    return Aliases(totals / weights, first_edges, edges[: used + 1])


@compiled
def _share_out(starts: Array, heads: Array, flows: Array, aliases: Aliases) -> int:
    """Fill in the aliases, with flows in place of rates. Returns how many edges they use."""
    used = 0
    for pattern in range(len(flows)):
        model = -1  # the last node to have edges of its own
        for node in range(len(starts) - 1):
            first, end = starts[node], starts[node + 1]
            total = 0.0
            for k in range(first, end):
                total += flows[pattern, k]
            aliases.totals[pattern, node] = total
            if model >= 0 and _are_alike(starts, heads, flows[pattern], node, model):
                aliases.first_edges[pattern, node] = aliases.first_edges[pattern, model]
                continue
            model = node
            aliases.first_edges[pattern, node] = used
            edges = aliases.edges[used : used + end - first]
            for k in range(len(edges)):
                share = flows[pattern, first + k] / total * len(edges) if total > 0 else 1.0
                edges[k].kept = integer(share * _WHOLE)
                edges[k].step = edges[k].alias_step = heads[first + k] - node
            _pair_up(edges)
            used += len(edges)
    return used


@inlined
def _are_alike(starts: Array, heads: Array, flows: Array, node: int, other: int) -> bool:
    """Whether the edges of two nodes make the same steps, with flows that differ only by round-off."""
    if starts[node + 1] - starts[node] != starts[other + 1] - starts[other]:
        return False
    for k in range(starts[node + 1] - starts[node]):
        edge, twin = starts[node] + k, starts[other] + k
        if heads[edge] - node != heads[twin] - other or abs(flows[edge] - flows[twin]) > 1e-14 * flows[edge]:
            return False
    return True


@inlined
def _pair_up(edges: Array) -> None:
    """Give an alias to each edge whose share is below their mean. What is left over is within round-off of it."""
    rich = 0
    for k in range(len(edges)):
        poor = k
        while poor <= k and edges[poor].kept < _WHOLE:
            while rich < len(edges) and edges[rich].kept < _WHOLE:
                rich += 1
            if rich == len(edges):
                return
            edges[poor].alias_step = edges[rich].step
            edges[rich].kept -= _WHOLE - edges[poor].kept
            poor = rich  # if that has made it poor, and the outer loop has passed it, it is next


@inlined
def step_along(edges: Array, first_edge: int, degree: int, bits: np.uint64) -> int:
    """What a hop adds to the number of a node with these edges, given 64 random bits."""
    whole, fraction = scaled(bits, degree)
    edge = edges[first_edge + whole]
    is_kept = integer(fraction >> unsigned(64 - _SHARE_BITS)) < edge.kept
    return either(is_kept, integer(edge.step), integer(edge.alias_step))
