"""Drift: −∇·(b u), where b is a given field plus the pulls of the densities themselves.

It is linearised in both places: a change of density is carried along by b, and it changes b for everyone else.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import transposed
from femsir.compiled.edge_flows import EdgeFlows
from femsir.limit.terms.term import Linearised, Term
from femsir.space.fem.upwinding import carried, upwinded

# For some density rows, further rows of the state that move with their members, each with its value in the limit.
Passengers = Mapping[int, Sequence[tuple[int, Array]]]
# For some density rows, their members by kind: densities as (node, kind), and ψ as (node, kind, column).
Kinds = Mapping[int, tuple[Array, Array]]


class DriftTerm(Term):
    def __init__(self, flows: EdgeFlows) -> None:
        self._flows = flows

    def at(self, time: float, state: Array) -> "LinearisedDrift":
        return LinearisedDrift(self._flows, time, state)


class LinearisedDrift(Linearised):
    """The drift at one state. `flows` are along the `edges`, for each row that drifts."""

    def __init__(self, motion: EdgeFlows, time: float, state: Array) -> None:
        self.edges = motion.edges
        self.flows: dict[int, Array] = {}
        self._upwind_shares: dict[int, Array] = {}
        self._motion = motion
        self._time = time
        self._state = state
        is_limited = self.edges.domain.order > 1
        for row, advances in motion.advances(time, state).items():
            limited_for = state[row] if is_limited else None
            flows, upwind_shares, fastest_rate = upwinded(self.edges, advances, motion.room(row, time), limited_for)
            self.flows[row] = flows
            self._upwind_shares[row] = upwind_shares
            self.fastest_rate = max(self.fastest_rate, fastest_rate)

    @cached_property
    def _pulls(self) -> list[tuple]:
        """Each pull, with its strength at the nodes and the products with its kernels."""
        return list(self._motion.products(self._time))

    def add_value(self, out: Array) -> None:
        for row, flows in self.flows.items():
            self.edges.add_transport(flows, self._state[row, :, None], out[row, :, None])

    def add_tangent(self, perturbation: Array, out: Array, passengers: Passengers | None = None) -> None:
        moving = {row: [(row, self._state[row]), *(passengers or {}).get(row, ())] for row in self.flows}
        for row, flows in self.flows.items():
            for moved_row, _ in moving[row]:
                self.edges.add_transport(flows, perturbation[moved_row], out[moved_row])

        for pull, strength, products in self._pulls:
            attracting = np.tensordot(pull.towards, perturbation[: len(pull.towards)], 1)
            velocity_changes = [product(attracting) for product in products]
            for row in np.flatnonzero(pull.movers).tolist():
                for moved_row, density in moving[row]:
                    outs = [out[moved_row]] * len(products)
                    self._add_response(pull.is_gradient, strength, row, density, velocity_changes, outs, adjoint=False)

    def add_jumps(self, psi: Array, out: Array) -> None:
        for row, flows in self.flows.items():
            self.edges.add_generator(flows, psi[row], out[row])

    def add_feedback(self, psi: Array, out: Array, kinds: Kinds | None = None) -> None:
        """In the rows that have `kinds`, members at one place differ in ψ."""
        for pull, strength, products in self._pulls:
            gains = list(np.zeros((len(products), *psi.shape[1:])))
            for row in np.flatnonzero(pull.movers).tolist():
                densities, values = (kinds or {}).get(row) or (self._state[row, :, None], psi[row, :, None])
                for kind in range(densities.shape[1]):
                    blocks = [np.ascontiguousarray(values[:, kind])] * len(gains)
                    self._add_response(pull.is_gradient, strength, row, densities[:, kind], blocks, gains, adjoint=True)
            feedback = sum(transposed(product)(gain) for product, gain in zip(products, gains, strict=True))
            for row in np.flatnonzero(pull.towards).tolist():
                out[row] += pull.towards[row] * feedback

    def _add_response(
        self,
        is_gradient: bool,
        strength: Array,
        row: int,
        density: Array,
        blocks: list[Array],
        outs: list[Array],
        adjoint: bool,
    ) -> None:
        """Add what changes in a pull's kernel products do to a density that moves like `row`; or the adjoint of that.

        There is a block, and an output, for each product: one for a potential, or else one for each axis.
        """
        edges = self.edges
        response = carried(edges, self._upwind_shares[row], density)
        if is_gradient:  # this is self-adjoint
            edges.add_generator(-edges.conductances(response, strength), blocks[0], outs[0])
            return
        add = edges.add_generator if adjoint else edges.add_transport
        for vectors, block, out in zip(edges.vectors, blocks, outs, strict=True):
            add(response * strength[edges.tails] * vectors, block, out)

    def add_noise(self, weights: Array, psi: Array, out: Array) -> None:
        # Drift has no noise of its own. This is that of the diffusion added by upwinding, and vanishes with it.
        for row, flows in self.flows.items():
            self.edges.add_energy(self.edges.conductances(flows, self._state[row]), psi[row], out[row])
