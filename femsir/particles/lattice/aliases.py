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
        edges: (pattern · edge + 1,) see `_EDGE`. The last leads nowhere.
    """

    totals: Array
    edges: Array


def make_aliases(first_edge: Array, heads: Array, weights: Array, flows: Array) -> Aliases:
    """For flows as (pattern, edge). A hop's rate is the flow over the weight of the node that it leaves."""
    totals = np.empty((len(flows), len(weights)))
    edges = np.zeros(flows.size + 1, _EDGE)
    _share_out(first_edge, np.asarray(heads, np.int64), flows, totals, edges[:-1].reshape(flows.shape))
    return Aliases(totals / weights, edges)


@compiled
def _share_out(first_edge: Array, heads: Array, flows: Array, totals: Array, edges: Array) -> None:
    for pattern in range(len(flows)):
        for node in range(totals.shape[1]):
            first, end = first_edge[node], first_edge[node + 1]
            total = 0.0
            for k in range(first, end):
                total += max(flows[pattern, k], 0.0)  # only round-off is negative here
            totals[pattern, node] = total
            for k in range(first, end):
                share = max(flows[pattern, k], 0.0) / total * (end - first) if total > 0 else 1.0
                edge = edges[pattern, k]
                edge.kept = integer(share * _WHOLE)
                edge.step = edge.alias_step = heads[k] - node
            _pair_up(edges[pattern, first:end])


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
