"""The rates at which the mesh engine's individuals hop."""

from collections.abc import Iterator

import numpy as np

from femsir.arrays import Array
from femsir.compiled.edge_flows import Flows
from femsir.compiled.model import Model
from femsir.errors import InputError
from femsir.expressions.switches import inside
from femsir.runtime.jit import compiled
from femsir.space.fem.edges import Edges
from femsir.space.fem.upwinding import upwinded

# At the default tolerance, for drifts that change: the least number of steps, and how far their change may carry
# an individual in half a step, relative to its whole move.
_LEAST_STEPS = 60
_DRIFT_CHANGE = 0.01


class Hops:
    """Compartment c hops at ``factors[c]`` times row ``rows[c]`` of a table: running sums over each node's edges.

    Attributes:
        starts, targets: each node's first edge, and where each edge leads.
        table: at time 0, without the pulls.
        steady: whether that table holds for the whole run.
    """

    def __init__(self, model: Model, marks: Array, population: int) -> None:
        mobility, domain = model._mobility, model._lattice.domain
        self._flows, self._weights = Flows(mobility, model._lattice, marks), domain.weights
        self._volumes, self._scale = population * domain.weights, float(np.sqrt(model.run.tolerance / 1e-5))
        self._longest = marks[-1] / _LEAST_STEPS * self._scale
        self.steady = not (mobility.in_time or mobility.pulls)
        own = sorted({*mobility.general, *mobility.drifting})
        self.rows, self.factors = np.zeros(len(model._names), np.int64), mobility.constants.copy()
        self.rows[own], self.factors[own] = 1 + np.arange(len(own)), 1.0
        if not self.factors.any():
            self.starts, self.targets = np.zeros(len(domain.nodes) + 1, np.int64), np.empty(0, np.uint32)
            self.table = np.empty((1, 0))
            return
        edges = self._flows.edges
        self.starts, self.targets = edges.starts, edges.heads
        self._diffusive = np.array([edges.links, *map(self._flows.diffusive, own)])
        for c in np.flatnonzero(self.factors).tolist():
            check_hop_rates(edges, self._diffusive[self.rows[c]], mobility.diffusions[c].key)
        self.table = self._table(self._flows.advances(0.0, np.zeros((len(self.rows), len(domain.nodes)))))

    def _table(self, advances: dict[int, Array]) -> Array:
        table = self._diffusive.copy()
        for c, along in advances.items():
            table[self.rows[c]] += upwinded(self._flows.edges, along, self._flows.rooms[c]).flows
        _accumulate(self.starts, self._weights, table)
        return table

    def legs(self, start: float, end: float, counts: Array, sizes: list[float]) -> Iterator[tuple[float, float, Array]]:
        """Stretches of time, each with its table, while the caller changes the head `counts` (node, compartment).

        A drift that changes is held for half a step, and then extrapolated for the other half, which is second order.
        `sizes` remembers a run's step.
        """
        if self.steady:
            yield start, end, self.table
            return
        time, edges = start, self._flows.edges
        while time < end:
            size = min(sizes.pop() if sizes else self._longest / 64, self._longest)
            left = np.ceil((end - time) / size * (1 - 1e-9))
            late = time + (end - time) / left if left > 1 else end
            middle = (time + late) / 2
            first = self._flows.advances(inside(time, start, end), counts.T / self._volumes)
            table = self._table(first)
            yield time, middle, table
            second = self._flows.advances(middle, counts.T / self._volumes)
            yield middle, late, self._table({c: 2 * second[c] - first[c] for c in first})

            excess = 0.0
            for c in first:
                shares = (counts[:, c] + 1e-3) / (counts[:, c] + 1e-3).sum() / self._weights * (middle - time)
                changed, drifted, diffused = (
                    shares @ edges.outflow(np.abs(flows))
                    for flows in (
                        edges.links * (second[c] - first[c]) / 2,
                        edges.links * second[c] / 2,
                        self._flows.rooms[c],
                    )
                )
                excess = max(excess, changed / np.sqrt(diffused + drifted + drifted**2 + 1e-300) / _DRIFT_CHANGE)
            sizes.append(min((late - time) * (self._scale / (excess + 1e-9)) ** (2 / 3), 2 * size))
            time = late


def check_hop_rates(edges: Edges, flows: Array, key: str) -> None:
    """Refuse flows that are negative on some edge. `key` names the diffusion that they come from."""
    negative = np.count_nonzero(flows < 0)
    if not negative:
        return
    worst = edges.domain.nodes[edges.tails[flows.argmin()]].round(6).tolist()
    if (edges.links < 0).any():
        reason = "they face obtuse angles. Use a Delaunay mesh"
    else:
        reason = (
            f"{key} is too slanted for their cells. In a box, use cells with |Dxy| ≤ Dxx·hy/hx and |Dxy| ≤ Dyy·hx/hy"
        )
    raise InputError(
        f"the mesh and leap engines cannot use this mesh: {negative} hops, the worst from {worst}, would have a "
        f'negative hop rate, because {reason}, or engine = "free" with a contact kernel.'
    )


@compiled
def _accumulate(starts: Array, weights: Array, table: Array) -> None:
    for row in table:
        for node in range(len(weights)):
            total = 0.0
            for k in range(starts[node], starts[node + 1]):
                total += max(row[k], 0.0) / weights[node]  # only round-off is negative here
                row[k] = total
