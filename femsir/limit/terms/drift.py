"""Drift: −∇·(b u), where b is a given field plus the pulls of the densities themselves.

It is linearised in both places: a change of density is carried along by b, and it changes b for everyone else.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from femsir.arrays import Array
from femsir.compiled.discretisation import transposed
from femsir.compiled.edge_flows import Flows
from femsir.limit.terms.term import Linearised, Term
from femsir.space.fem.upwinding import carried, upwinded

# Members of one compartment in groups: their densities as (node, group), and their ψ as (node, group, column).
Groups = tuple[Array, Array]
# Rows of the state, and their values in the limit.
Load = tuple[slice, Array]


class DriftTerm(Term):
    def __init__(self, flows: Flows) -> None:
        self._flows = flows

    def at(self, time: float, density: Array) -> "LinearisedDrift":
        return LinearisedDrift(self._flows, time, density)


class LinearisedDrift(Linearised):
    """Attributes: `flows`, along the `edges` for each compartment that drifts."""

    def __init__(self, flows: Flows, time: float, density: Array) -> None:
        self.edges, self.flows, self._leans = flows.edges, {}, {}
        self._source, self._time, self._density = flows, time, density
        limited = flows.nodal.domain.order > 1
        for c, advances in flows.advances(time, density).items():
            flows_and_more = upwinded(self.edges, advances, flows.rooms[c], density[c] if limited else None)
            self.flows[c], self._leans[c], pace = flows_and_more
            self.pace = max(self.pace, pace)

    @cached_property
    def _pulls(self) -> list[tuple]:
        return list(self._source.products(self._time))

    def add_value(self, out: Array) -> None:
        for c, flows in self.flows.items():
            self.edges.add_transport(flows, self._density[c, :, None], out[c, :, None])

    def add_tangent(self, changes: Array, out: Array, loads: Mapping[int, Load] | None = None) -> None:
        """The members of some compartments may have further rows that go along with them: their `loads`."""
        movers = {c: [(c, self._density[c])] for c in self.flows}
        for c, (rows, values) in (loads or {}).items():
            movers.get(c, []).extend(zip(range(rows.start, rows.stop), values, strict=True))
        for c, flows in self.flows.items():
            for row, _ in movers[c]:
                self.edges.add_transport(flows, changes[row], out[row])
        for pull, strength, products in self._pulls:
            source = np.tensordot(pull.towards, changes[: len(pull.towards)], 1)
            results = [product(source) for product in products]
            for c in np.flatnonzero(pull.movers).tolist():
                for row, density in movers[c]:
                    self._couple(pull.is_gradient, strength, c, density, results, [out[row]] * len(results), False)

    def add_jumps(self, tests: Array, out: Array) -> None:
        for c, flows in self.flows.items():
            self.edges.add_generator(flows, tests[c], out[c])

    def add_feedback(self, tests: Array, out: Array, grouped: Mapping[int, Groups] | None = None) -> None:
        """In the `grouped` compartments, members at one place differ in ψ."""
        for pull, strength, products in self._pulls:
            gains = list(np.zeros((len(products), *tests.shape[1:])))
            for c in np.flatnonzero(pull.movers).tolist():
                densities, values = (grouped or {}).get(c) or (self._density[c, :, None], tests[c, :, None])
                for k in range(densities.shape[1]):
                    blocks = [np.ascontiguousarray(values[:, k])] * len(gains)
                    self._couple(pull.is_gradient, strength, c, densities[:, k], blocks, gains, True)
            feedback = sum(transposed(product)(gain) for product, gain in zip(products, gains, strict=True))
            for f in np.flatnonzero(pull.towards):
                out[f] += pull.towards[f] * feedback

    def _couple(
        self,
        is_gradient: bool,
        strength: Array,
        c: int,
        density: Array,
        blocks: list[Array],
        outs: list[Array],
        adjoint: bool,
    ) -> None:
        """Add what the changes in a pull's products do to this density of compartment c; or the adjoint of that."""
        edges = self.edges
        response = carried(edges, self._leans[c], density)
        if is_gradient:
            edges.add_generator(-edges.conductances(response, strength), blocks[0], outs[0])
            return
        add: Callable[[Array, Array, Array], None] = edges.add_generator if adjoint else edges.add_transport
        for vectors, block, out in zip(edges.vectors, blocks, outs, strict=True):
            add(response * strength[edges.tails] * vectors, block, out)

    def add_noise(self, weights: Array, tests: Array, out: Array) -> None:
        # Drift has no noise of its own. This is that of the diffusion added by upwinding, and vanishes with it.
        for c, flows in self.flows.items():
            self.edges.add_energy(self.edges.conductances(flows, self._density[c]), tests[c], out[c])
