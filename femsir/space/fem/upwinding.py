"""The flows of a drift, with just enough diffusion added to keep densities from oscillating.

Where drift outweighs diffusion along an edge, one of its two flows is negative. Adding the same amount to both
mends that. At order 1 this is always done, so the scheme is linear and individuals can follow it. At order 2 it is
done only as far as the density would otherwise gain a new extremum, by the limiter of Barrenechea, John and
Knobloch, "An algebraic flux correction scheme satisfying the discrete maximum principle and linearity preservation
on general meshes" (2017).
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
        lean: on the edges whose own drift decides the added diffusion, the share of it that is added; else 0.
        pace: the fastest rate at which drift empties a node, along edges on which it outweighs diffusion.
    """

    flows: Array
    lean: Array
    pace: float


def upwinded(edges: Edges, advances: Array, room: Array, density: Array | None = None) -> Upwinded:
    """Args:
    advances: b·(head − tail) on each edge.
    room: how negative a flow may be, because diffusion makes up for it.
    density: the one to limit for; without it, nothing is limited.
    """
    flows, added, lean = np.empty((3, len(advances)))
    pace = _central(edges.starts, edges.reverse, edges.links, edges.domain.weights, advances, room, flows, added, lean)
    if pace:
        if density is not None:
            spared = np.empty((2, len(density)))
            _limit(edges.starts, edges.heads, np.ascontiguousarray(density), flows, spared, added, lean)
        flows += added
    return Upwinded(flows, lean, pace)


def carried(edges: Edges, lean: Array, density: Array) -> Array:
    """The derivative, by each edge's advance, of the net mass that goes along it. The limiter is held fixed."""
    behind = density[edges.tails]
    return edges.links / 2 * (behind + lean * (density[edges.heads] - behind))


@compiled
def _central(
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
    pace = 0.0
    for k in range(len(flows)):
        flows[k] = links[k] * advances[k] / 2
    for node in range(len(weights)):
        leaving = 0.0
        for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            back = np.uint64(reverse[k])
            own, other = -flows[k] - room[k], -flows[back] - room[back]
            added[k] = max(own, other, 0.0)
            lean[k] = 0.0 if own <= 0 or own < other else 1.0 if own > other else 0.5
            if added[k] > 0:
                leaving += abs(flows[k] + added[k])
        pace = max(pace, leaving / weights[node])
    return pace


@compiled
def _limit(starts: Array, heads: Array, density: Array, flows: Array, spared: Array, added: Array, lean: Array) -> None:
    for node in range(len(density)):
        total = rising = falling = above = below = 0.0
        for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            gap = density[node] - density[heads[k]]
            total += abs(flows[k])
            rising, falling = rising + added[k] * max(gap, 0.0), falling + added[k] * max(-gap, 0.0)
            above, below = max(above, -gap), max(below, gap)
        spared[0, node] = min(1.0, _ALLOWANCE * total * above / rising) if rising > 0 else 1.0
        spared[1, node] = min(1.0, _ALLOWANCE * total * below / falling) if falling > 0 else 1.0
    for node in range(len(density)):
        for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            other = heads[k]
            if density[node] > density[other]:
                share = 1 - min(spared[0, node], spared[1, other])
            elif density[node] < density[other]:
                share = 1 - min(spared[1, node], spared[0, other])
            else:
                share = 1 - min(spared[0, node], spared[1, node], spared[0, other], spared[1, other])
            added[k] *= share
            lean[k] *= share
