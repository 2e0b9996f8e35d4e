"""Diffusion operators: the Laplacian Δ = −M⁻¹K, and the more general ones that flows along the edges make."""

from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.linalg.products import multiply_rows
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.edges import Edges
from femsir.space.fem.resolvents import Resolvents, SkewSystem, SymmetricSystem
from femsir.space.fem.separable import SeparableSolver, is_separable


class Laplacian:
    """Acts on blocks of nodal values, as (node, column). It is its own adjoint.

    Args:
        uses: how many different multiples of it will be solved for.

    Attributes:
        resolvent: gives the solver of (1 − shift·Δ) x = b, to a relative `accuracy`.
        separable: a quicker one for densities, on the domains that allow it.
        work: about how many operations it takes on one column.
    """

    def __init__(self, domain: Domain, accuracy: float, uses: int = 1) -> None:
        stiffness = domain.stiffness
        self._weights = domain.weights
        self._graph = (stiffness.indptr, stiffness.indices, stiffness.data)
        self.work = stiffness.nnz
        self.resolvent = Resolvents(SymmetricSystem(domain, stiffness, domain.weights), accuracy, uses)
        self.separable = SeparableSolver(domain) if isinstance(domain, Grid) and is_separable(domain) else None

    def apply(self, factor: float, block: Array, out: Array) -> None:
        """out = factor · Δ block."""
        arguments = (*self._graph, self._weights, -factor, block, out)  # the links are minus the entries
        by_rows(_apply, len(block), self.work * block.shape[1], *arguments)

    def add_to_rows(self, factors: Array, rows: Array, state: Array, out: Array) -> None:
        """out += factor · Δ state in some rows of arrays of (row, node), which share the reading of the matrix."""
        arguments = (*self._graph, self._weights, factors, rows, state, out)
        by_rows(_add_to_rows, state.shape[1], self.work * len(rows), *arguments)

    def add_energy(self, factor: float, density: Array, block: Array, out: Array) -> None:
        """Add Q ψ to `out`, where ψᵀ Q ψ = factor · Σ_edges link (uᵢ + uⱼ)(ψᵢ − ψⱼ)² ≈ factor · ∫ 2u|∇ψ|²."""
        arguments = (*self._graph, density, -factor, block, out)
        by_rows(_add_energy, len(block), self.work * block.shape[1], *arguments)


class Generator:
    """Offers what a `Laplacian` does, for any flows: it moves densities or, as the `adjoint`, acts on ψ.

    Args:
        equilibrium: a positive density at which the flows are in detailed balance, if one is known. The implicit
            steps are then symmetric, and several times as quick.
        losses: the rate at which each node loses its density otherwise than along the edges.
    """

    separable = None

    def __init__(
        self,
        edges: Edges,
        flows: Array,
        accuracy: float,
        adjoint: bool,
        equilibrium: Array | None = None,
        losses: Array | None = None,
    ) -> None:
        self._edges = edges
        self._flows = flows
        self._losses = losses
        self._adjoint = adjoint
        self.work = len(flows)
        self.resolvent = Resolvents(_implicit_system(edges, flows, adjoint, equilibrium, losses), accuracy)

    @cached_property
    def _rates(self) -> sparse.csr_array:
        """The matrix L of du/dt = L u, without the losses. Its product is quicker than `Edges.add_transport`."""
        inverse_mass = sparse.diags_array(1 / self._edges.domain.weights)
        return sparse.csr_array(inverse_mass @ self._edges.matrix(self._flows).T)

    def apply(self, factor: float, block: Array, out: Array) -> None:
        if self._adjoint:  # by differences, so that a constant ψ is kept exactly
            out[:] = 0
            self._edges.add_generator(self._flows, block, out)
        else:
            matrix = (self._rates.indptr, self._rates.indices, self._rates.data)
            by_rows(multiply_rows, len(out), self.work * out.shape[1], *matrix, block, out)
        if self._losses is not None:
            out -= self._losses[:, None] * block
        out *= factor

    def add_energy(self, factor: float, density: Array, block: Array, out: Array) -> None:
        conductances = self._edges.conductances(self._flows, factor * density)
        self._edges.add_energy(conductances, block, out)


def _implicit_system(
    edges: Edges, flows: Array, adjoint: bool, equilibrium: Array | None, losses: Array | None
) -> SymmetricSystem | SkewSystem:
    domain = edges.domain
    if losses is None:
        if np.allclose(flows, flows[edges.reverse], rtol=1e-11, atol=0):
            return SymmetricSystem(domain, -edges.matrix(flows), domain.weights)
        if equilibrium is not None:
            stiffness = -edges.matrix(edges.conductances(flows, equilibrium) / 2)
            return SymmetricSystem(domain, stiffness, domain.weights * equilibrium, None if adjoint else equilibrium)
    stiffness = -edges.matrix(flows)
    if losses is not None:
        stiffness += sparse.diags_array(domain.weights * losses)
    return SkewSystem(domain, sparse.csr_array(stiffness if adjoint else stiffness.T), domain.weights)


@compiled
def _apply(
    first: int,
    last: int,
    starts: Array,
    neighbours: Array,
    links: Array,
    weights: Array,
    factor: float,
    block: Array,
    out: Array,
) -> None:
    # Written with differences, so that constants and the total mass are kept exactly.
    columns = block.shape[1]
    for node in range(first, last):
        own_edges = range(unsigned(starts[node]), unsigned(starts[node + 1]))
        here = block[node]
        target = out[node]
        scale = factor / weights[node]
        if columns == 1:
            even = odd = 0.0  # two sums that take turns, so that each addition need not wait for the last
            for edge in own_edges:
                term = links[edge] * (block[np.uint32(neighbours[edge]), 0] - here[0])
                even, odd = odd, even + term
            target[0] = scale * (even + odd)
            continue
        for column in range(columns):
            target[column] = 0.0
        for edge in own_edges:
            rate = scale * links[edge]
            there = block[np.uint32(neighbours[edge])]
            for column in range(columns):
                target[column] += rate * (there[column] - here[column])


@compiled
def _add_to_rows(
    first: int,
    last: int,
    starts: Array,
    neighbours: Array,
    entries: Array,
    weights: Array,
    factors: Array,
    rows: Array,
    state: Array,
    out: Array,
) -> None:
    """Three rows at a time. Past the end, the last is taken again with the factor 0."""
    for k0 in range(0, len(rows), 3):
        k1 = min(k0 + 1, len(rows) - 1)
        k2 = min(k0 + 2, len(rows) - 1)
        u0, u1, u2 = state[rows[k0]], state[rows[k1]], state[rows[k2]]
        out0, out1, out2 = out[rows[k0]], out[rows[k1]], out[rows[k2]]
        factor0 = factors[k0]
        factor1 = factors[k1] * (k1 > k0)
        factor2 = factors[k2] * (k2 > k1)
        for node in range(unsigned(first), unsigned(last)):
            sum0 = sum1 = sum2 = 0.0
            for edge in range(unsigned(starts[node]), unsigned(starts[node + unsigned(1)])):
                neighbour = np.uint32(neighbours[edge])
                sum0 += entries[edge] * (u0[node] - u0[neighbour])
                sum1 += entries[edge] * (u1[node] - u1[neighbour])
                sum2 += entries[edge] * (u2[node] - u2[neighbour])
            scale = 1 / weights[node]
            out0[node] += factor0 * scale * sum0
            out1[node] += factor1 * scale * sum1
            out2[node] += factor2 * scale * sum2


@compiled
def _add_energy(
    first: int,
    last: int,
    starts: Array,
    neighbours: Array,
    links: Array,
    density: Array,
    factor: float,
    block: Array,
    out: Array,
) -> None:
    for node in range(first, last):
        here = block[node]
        target = out[node]
        for edge in range(unsigned(starts[node]), unsigned(starts[node + 1])):
            neighbour = np.uint32(neighbours[edge])
            conductance = factor * links[edge] * (density[node] + density[neighbour])
            there = block[neighbour]
            for column in range(block.shape[1]):
                target[column] += conductance * (here[column] - there[column])
