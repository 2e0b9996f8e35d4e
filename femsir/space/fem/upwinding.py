"""The flows of a drift, with just enough diffusion added to keep densities from oscillating.

Where drift outweighs diffusion along an edge, one of its two flows is negative. Adding the same amount to both mends
that (the discrete upwinding of Kuzmin and Turek). At order 1 this is always done, so the scheme is linear and
individuals can follow it. At higher orders it is done only as far as the density would otherwise gain a new extremum,
by the limiter of Barrenechea, John and Knobloch.
"""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.space.fem.edges import Edges

# How many times its distance from the nearby extremes a value may be moved. Larger is sharper, and stiffer.
_ALLOWANCE = 2.0


class Upwinded(NamedTuple):
    """The drift's flows.

    Attributes:
        flows: along each edge.
        lean: on the edges whose own drift decides the added diffusion, the share of it that is added; else 0.
        pace: the fastest rate at which drift empties a node, along edges on which it outweighs diffusion.
    """

    flows: Array
    lean: Array
    pace: float


def upwinded(edges: Edges, advances: Array, room: Array, density: Array | None = None) -> Upwinded:
    """The central flows of a drift b, plus the added diffusion.

    Args:
        advances: b·(head − tail) on each edge.
        room: how negative each flow may be, because diffusion makes up for it.
        density: the one to limit for; without it, all the diffusion is added.
    """
    flows, added, lean = np.empty((3, len(advances)))
    weights = edges.domain.weights
    pace = _central_flows(edges.starts, edges.reverse, edges.links, weights, advances, room, flows, added, lean)
    if pace == 0:
        return Upwinded(flows, lean, pace)
    if density is not None:
        density = np.ascontiguousarray(density)
        may_rise, may_fall = np.empty((2, len(density)))
        _removable_shares(edges.starts, edges.heads, density, flows, added, may_rise, may_fall)
        _limit(edges.starts, edges.heads, density, may_rise, may_fall, added, lean)
    flows += added
    return Upwinded(flows, lean, pace)


def carried(edges: Edges, lean: Array, density: Array) -> Array:
    """The derivative, by each edge's advance, of the net mass that goes along it. The limiter is held fixed."""
    behind = density[edges.tails]
    ahead = density[edges.heads]
    return edges.links / 2 * (behind + lean * (ahead - behind))


@compiled
def _central_flows(
    starts: Array,
    reverse: Array,
    links: Array,
    weights: Array,
    advances: Array,
    room: Array,
    flows: Array,
    added: Array,
    lean: Array,
) -> float:
    """Fill in the central `flows`, the diffusion to be `added` to them, and `lean`. Returns the pace."""
    for edge in range(len(flows)):
        flows[edge] = links[edge] * advances[edge] / 2
    pace = 0.0
    for node in range(len(weights)):
        leaving = 0.0
        for edge in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            back = np.uint64(reverse[edge])
            deficit = -flows[edge] - room[edge]
            deficit_back = -flows[back] - room[back]
            added[edge] = max(deficit, deficit_back, 0.0)
            if deficit <= 0 or deficit < deficit_back:
                lean[edge] = 0.0
            else:
                lean[edge] = 1.0 if deficit > deficit_back else 0.5
            if added[edge] > 0:
                leaving += abs(flows[edge] + added[edge])
        pace = max(pace, leaving / weights[node])
    return pace


@compiled
def _removable_shares(
    starts: Array, heads: Array, density: Array, flows: Array, added: Array, may_rise: Array, may_fall: Array
) -> None:
    """At each node, how much of the added diffusion may be taken back where that raises it, and where it lowers it."""
    for node in range(len(density)):
        total_flow = 0.0
        rise = fall = 0.0  # what taking all of it back would do
        headroom = footroom = 0.0  # to the highest neighbour, and to the lowest
        for edge in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            excess = density[node] - density[heads[edge]]
            total_flow += abs(flows[edge])
            rise += added[edge] * max(excess, 0.0)
            fall += added[edge] * max(-excess, 0.0)
            headroom = max(headroom, -excess)
            footroom = max(footroom, excess)
        may_rise[node] = min(1.0, _ALLOWANCE * total_flow * headroom / rise) if rise > 0 else 1.0
        may_fall[node] = min(1.0, _ALLOWANCE * total_flow * footroom / fall) if fall > 0 else 1.0


@compiled
def _limit(
    starts: Array, heads: Array, density: Array, may_rise: Array, may_fall: Array, added: Array, lean: Array
) -> None:
    """Take back as much of each edge's added diffusion as both its ends allow."""
    for node in range(len(density)):
        for edge in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            head = heads[edge]
            if density[node] > density[head]:
                removed = min(may_rise[node], may_fall[head])
            elif density[node] < density[head]:
                removed = min(may_fall[node], may_rise[head])
            else:
                removed = min(may_rise[node], may_fall[node], may_rise[head], may_fall[head])
            added[edge] *= 1 - removed
            lean[edge] *= 1 - removed
