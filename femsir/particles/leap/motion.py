"""A model's diffusions, drifts and pulls, as hops of the head counts in a batch of runs."""

import math
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.compiled_model import CompiledModel
from femsir.compiled.edge_flows import EdgeFlows
from femsir.particles.leap.cohorts import without_round_off
from femsir.particles.leap.hops import Sweeps, shared_sweeps, sweep_order, usual_hop_rate
from femsir.particles.leap.state import State
from femsir.space.fem.upwinding import upwinded

# At the default tolerance, the share by which pulls may squeeze or stretch a crowd before they are evaluated again.
_MOST_STRAIN = 0.2


class Motion:
    """Moves every row that moves. Several threads may use it at once.

    Args:
        volumes: (node,), the head count that makes a density of 1.
        refinement: how much shorter the steps are than at the default tolerance.
    """

    def __init__(self, model: CompiledModel, volumes: Array, breakpoints: Array, refinement: float) -> None:
        self._mobility = model.mobility
        self._given = model.lattice.given
        self._volumes = volumes
        self._refinement = refinement
        self._flows = EdgeFlows(model.mobility, model.lattice, breakpoints)
        diffusing = [row for row in range(model.layout.densities) if self._flows.moves(row)]
        self.rows = sorted({*diffusing, *model.mobility.drifting})
        self._pulled = [row for row in self.rows if any(pull.movers[row] for pull in model.mobility.pulls)]
        for row in diffusing:
            self._flows.check_hop_rates(row, "the leap engine")

    @cached_property
    def _order(self) -> Array:
        return sweep_order(self._flows.edges)

    def advance(self, state: State, start: float, end: float, hops_per_sweep: float) -> None:
        """Move everyone for this stretch of time, at the rates of its middle."""
        middle = (start + end) / 2
        length = without_round_off(end - start)
        advances = self._advances(middle, self._given)
        for row in self.rows:
            if row not in self._pulled:
                hops = length * self._rates(row, middle, advances)
                sweeps = shared_sweeps(self._flows.edges, hops, hops_per_sweep, kept=2 * len(self.rows) + 4)
                _move(sweeps, state, row)
        if self._pulled:
            for run in np.arange(len(state))[:, None]:
                alone = state.select(run)
                self._advance_pulled(alone, start, end, hops_per_sweep)
                state.assign(run, alone)

    def _advance_pulled(self, state: State, start: float, end: float, hops_per_sweep: float) -> None:
        """Move the pulled rows of one run, by the weak trapezoidal method of Anderson and Mattingly.

        The drift is held for half of each step, and extrapolated for the other half.
        """

        def move(time: float, length: float, advances: dict[int, Array]) -> None:
            for row in self._pulled:
                if state.counts[row].any():
                    hops = length * self._rates(row, time, advances)
                    _move(Sweeps(self._flows.edges, self._order, hops, hops_per_sweep), state, row)

        time = start
        while time < end:
            densities = state.counts[:, 0] / self._volumes
            strain = self._strain_rate(self._advances(time, densities), densities)
            steps_left = max(math.ceil((end - time) * strain * self._refinement / _MOST_STRAIN), 1)
            length = (end - time) / steps_left
            middle = time + length / 2
            first = self._advances(middle, densities)
            move(middle, length / 2, first)
            halfway = self._advances(middle, state.counts[:, 0] / self._volumes)
            move(middle, length / 2, {row: 2 * halfway[row] - first[row] for row in first})
            time = end if steps_left == 1 else time + length

    def usual_hop_rate(self, time: float) -> float:
        """The largest among the rows, at the model's initial densities."""
        advances = self._advances(time, self._given)
        return max(usual_hop_rate(self._flows.edges, self._rates(row, time, advances)) for row in self.rows)

    def longest_cycle(self, time: float) -> float:
        """How long pulls may go without hearing of the other events.

        A level population pulls nobody, however unstable it is. So this is judged with half of it taken away.
        """
        if not self._pulled:
            return np.inf
        positions = self._flows.edges.domain.nodes[:, 0]
        everyone = self._given.sum(axis=0)
        is_kept = positions < np.average(positions, weights=everyone * self._volumes)
        rows = len(self._given)
        densities = np.tile(everyone * is_kept / rows, (rows, 1))
        strain = self._strain_rate(self._advances(time, densities), densities)
        return _MOST_STRAIN / (self._refinement * strain) if strain > 0 else np.inf

    def _strain_rate(self, advances: dict[int, Array], densities: Array) -> float:
        """The mean size of the drift's divergence where the pulled individuals are."""
        edges = self._flows.edges
        divergences = [np.abs(edges.outflow(edges.links * advances[row])) for row in self._pulled]  # times volume
        masses = (densities[self._pulled] * edges.domain.weights).sum()
        return float((densities[self._pulled] * divergences).sum() / masses) if masses > 0 else 0.0

    def _advances(self, time: float, densities: Array) -> dict[int, Array]:
        return self._flows.advances(time, densities) if self._mobility.drifting else {}

    def _rates(self, row: int, time: float, advances: dict[int, Array]) -> Array:
        """The hop rate along each edge."""
        edges = self._flows.edges
        if self._flows.reshapes(row):
            self._flows.check_hop_rates(row, "the leap engine", time)
        flows = self._flows.diffusive(row, time)
        if row in advances:
            flows = flows + upwinded(edges, advances[row], self._flows.room(row, time)).flows
        return np.maximum(flows, 0) / edges.domain.weights[edges.tails]  # only round-off is negative


def _move(sweeps: Sweeps, state: State, row: int) -> None:
    if row in state.cohorts:
        members = state.cohorts[row].flat
        sweeps.move(members, state.streams, state.events)
        members.sum(axis=0, out=state.counts[row])
    else:
        sweeps.move(state.counts[row][None], state.streams, state.events)
