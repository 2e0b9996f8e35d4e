"""Motion as flows along the mesh's edges.

A flow f on the edge from node j to node i carries the mass f·uⱼ in unit time, so one individual hops along it at
the rate f / weightⱼ. With the edge's weight in the Laplacian, its link, the flow

    link · (Dⱼ + bⱼ·(xᵢ − xⱼ) / 2)

discretises ∇∇:(D u) − ∇·(b u) between no-flux walls, at the order of the elements. Mass is kept whatever the flows.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.forms import assembled, mixed_derivatives
from femsir.space.fem.links import links_of


class Edges:
    """The directed edges of a domain, sorted by the node that they leave.

    Args:
        anisotropic: whether to include the edges that only a matrix D uses.

    Attributes:
        starts, tails, heads: each node's first edge, and each edge's two ends.
        reverse: the same edge in the other direction.
    """

    def __init__(self, domain: Domain, anisotropic: bool = False) -> None:
        self.domain, self._weights = domain, domain.weights
        self._parts = _directional_links(domain) if anisotropic else {}
        pattern = sum((abs(part) for part in self._parts.values()), abs(domain.links))
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sort_indices()
        self.starts, self.heads = pattern.indptr.astype(np.int64), pattern.indices.astype(np.uint32)
        self.tails = np.repeat(np.arange(len(self._weights), dtype=np.uint32), np.diff(self.starts))
        self.reverse = np.argsort(self.heads, kind="stable")
        self.links = self._on_edges(domain.links)

    def _on_edges(self, matrix: sparse.csr_array) -> Array:
        return np.asarray(matrix[self.tails, self.heads]) if len(self.heads) else np.empty(0)

    @cached_property
    def vectors(self) -> Array:
        """From tail to head, as (axis, edge)."""
        nodes, periods = self.domain.nodes.T, self.domain.lengths
        vectors = np.ascontiguousarray(nodes[:, self.heads] - nodes[:, self.tails])
        for axis in np.flatnonzero(self.domain.periodic):
            turns = vectors[axis] / periods[axis]
            turns -= np.rint(turns)
            # Half way round, one edge stands for two opposite ones.
            vectors[axis] = np.where(np.abs(turns) > 0.5 - 1e-9, 0, turns * periods[axis])
        return vectors

    def diffusive(self, diffusion: Array) -> Array:
        """The flows of a diffusion given at the nodes, as numbers or as (node, axis, axis)."""
        if diffusion.ndim == 1:
            return self.links * diffusion[self.tails]
        flows = np.zeros(len(self.heads))
        for (a, b, absolute), part in self._parts.items():
            entries = diffusion[self.tails, a, b]
            flows += self._on_edges(part) * (np.abs(entries) if absolute else entries)
        flows[np.abs(flows) < 1e-11 * self.outflow(np.abs(flows))[self.tails]] = 0
        return flows

    def outflow(self, flows: Array) -> Array:
        """The sum over the edges that leave each node."""
        return np.bincount(self.tails, flows, len(self._weights))

    def matrix(self, flows: Array) -> sparse.csr_array:
        """The mass matrix times the generator. Its transpose moves densities."""
        hops = sparse.csr_array((flows, self.heads.astype(np.int32), self.starts), shape=2 * (len(self._weights),))
        return sparse.csr_array(hops - sparse.diags_array(self.outflow(flows)))

    def add_transport(self, flows: Array, block: Array, out: Array) -> None:
        """Add the rate of change of densities, as (node, column)."""
        arguments = (self.starts, self.heads, self.reverse, self._weights, flows, block, out)
        by_rows(_add_transport, len(out), len(flows) * out.shape[1], *arguments)

    def add_generator(self, flows: Array, block: Array, out: Array) -> None:
        """Add Σ hop rate · (ψ_head − ψ_tail): the adjoint of `add_transport`."""
        by_rows(
            _add_generator,
            len(out),
            len(flows) * out.shape[1],
            self.starts,
            self.heads,
            self._weights,
            flows,
            block,
            out,
        )

    def conductances(self, flows: Array, density: Array) -> Array:
        """The mass that crosses each edge in unit time, in both directions together."""
        carried = flows * density[self.tails]
        return carried + carried[self.reverse]

    def add_energy(self, conductances: Array, block: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ is the sum over undirected edges of conductance · (ψ_head − ψ_tail)²."""
        arguments = (self.starts, self.heads, np.full(len(out), -1.0), conductances, block, out)
        by_rows(_add_generator, len(out), len(conductances) * out.shape[1], *arguments)


def _directional_links(domain: Domain) -> dict[tuple[int, int, bool], sparse.csr_array]:
    """The links that multiply each entry (a, b) of a matrix D, and (marked True) those that multiply its size."""
    conforming = domain.conforming
    matrices = {}
    for a, b in itertools.combinations_with_replacement(range(domain.dimension), 2):
        matrix = assembled(mixed_derivatives, conforming, a=a, b=b)
        matrices[a, b, False] = matrix if a == b else matrix + matrix.T
    if isinstance(domain, Grid) and domain.order == 1:
        # Of a cell's two diagonals one would have a negative flow. This moves it onto the cell's sides.
        for a, b in itertools.combinations(range(domain.dimension), 2):
            scale = sparse.diags_array(domain.cell_size[a] * domain.cell_size[b] / 2 / domain.weights)
            matrices[a, b, True] = -matrices[a, a, False] @ scale @ matrices[b, b, False]
    scales = conforming.stiffness.diagonal()
    return {key: domain.copies.shared_links(links_of(matrix, scales)) for key, matrix in matrices.items()}


@compiled
def _add_transport(
    first: int,
    last: int,
    starts: Array,
    heads: Array,
    reverse: Array,
    weights: Array,
    flows: Array,
    block: Array,
    out: Array,
) -> None:
    for node in range(first, last):
        span, scale = range(np.uint64(starts[node]), np.uint64(starts[node + 1])), 1 / weights[node]
        if block.shape[1] == 1:
            total = 0.0
            for k in span:
                total += flows[np.uint64(reverse[k])] * block[heads[k], 0] - flows[k] * block[node, 0]
            out[node, 0] += scale * total
            continue
        here, target = block[node], out[node]
        for k in span:
            coming, going, there = scale * flows[np.uint64(reverse[k])], scale * flows[k], block[heads[k]]
            for column in range(len(here)):
                target[column] += coming * there[column] - going * here[column]


@compiled
def _add_generator(
    first: int, last: int, starts: Array, heads: Array, weights: Array, flows: Array, block: Array, out: Array
) -> None:
    for node in range(first, last):
        here, target, scale = block[node], out[node], 1 / weights[node]
        for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            rate, there = scale * flows[k], block[heads[k]]
            for column in range(len(here)):
                target[column] += rate * (there[column] - here[column])
