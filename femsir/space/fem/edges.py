"""Motion as flows along the mesh's edges.

A flow f on the edge from node j to node i carries the mass f·uⱼ in unit time, so one individual hops along it at
the rate f / weightⱼ. With the edge's weight in the Laplacian, its link, the flow

    link · (Dⱼ + bⱼ·(xᵢ − xⱼ) / 2)

discretises ∇∇:(D u) − ∇·(b u) between no-flux walls, at the order of the elements. Mass is kept whatever the flows.
"""

import itertools
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.fem.forms import assembled, mixed_derivatives
from femsir.space.fem.links import links_of


class _DirectionalLinks(NamedTuple):
    """Links that the entry (a, b) of a matrix D multiplies or, if `of_size`, its absolute value."""

    a: int
    b: int
    of_size: bool
    links: sparse.csr_array


class Edges:
    """The directed edges of a domain, sorted by the node that they leave.

    Args:
        anisotropic: whether to include the edges that only a matrix D uses.
        patterns: matrices (node, node) whose entries are to be edges too.

    Attributes:
        starts: each node's first edge, and then the number of edges.
        tails, heads: the node that each edge leaves, and the one that it reaches.
        reverse: the same edge in the other direction.
        links: each edge's weight in the Laplacian.
    """

    def __init__(self, domain: Domain, anisotropic: bool = False, patterns: Iterable[sparse.csr_array] = ()) -> None:
        self.domain = domain
        self._weights = domain.weights
        self._directional = _directional_links(domain) if anisotropic else []
        others = [*patterns, *(part.links for part in self._directional)]
        pattern = sum((abs(matrix) for matrix in others), abs(domain.links))
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sort_indices()
        self.starts = pattern.indptr.astype(np.int64)
        self.heads = pattern.indices.astype(np.uint32)
        self.tails = np.repeat(np.arange(len(self._weights), dtype=np.uint32), np.diff(self.starts))
        self.reverse = np.argsort(self.heads, kind="stable")
        self.links = self.entries(domain.links)

    def entries(self, matrix: sparse.csr_array) -> Array:
        """matrix[tail, head] for each edge."""
        return np.asarray(matrix[self.tails, self.heads]) if len(self.heads) else np.empty(0)

    @cached_property
    def vectors(self) -> Array:
        """From tail to head, the short way along periodic axes, as (axis, edge)."""
        coordinates = self.domain.nodes.T
        vectors = np.ascontiguousarray(coordinates[:, self.heads] - coordinates[:, self.tails])
        for axis in np.flatnonzero(self.domain.periodic):
            period = self.domain.lengths[axis]
            turns = vectors[axis] / period
            turns -= np.rint(turns)
            # Half way round, one edge stands for two opposite ones.
            vectors[axis] = np.where(np.abs(turns) > 0.5 - 1e-9, 0, turns * period)
        return vectors

    def diffusive(self, diffusion: Array) -> Array:
        """The flows of ∇∇:(D u), for D at the nodes as (node,) or as (node, axis, axis)."""
        if diffusion.ndim == 1:
            return self.links * diffusion[self.tails]
        flows = np.zeros(len(self.heads))
        for part in self._directional:
            factors = diffusion[self.tails, part.a, part.b]
            flows += self.entries(part.links) * (np.abs(factors) if part.of_size else factors)
        is_round_off = np.abs(flows) < 1e-11 * self.outflow(np.abs(flows))[self.tails]
        flows[is_round_off] = 0
        return flows

    def outflow(self, flows: Array) -> Array:
        """The sum over the edges that leave each node."""
        return np.bincount(self.tails, flows, len(self._weights))

    def matrix(self, flows: Array) -> sparse.csr_array:
        """The mass matrix times the generator. Its transpose moves densities."""
        count = len(self._weights)
        hops = sparse.csr_array((flows, self.heads.astype(np.int32), self.starts), shape=(count, count))
        return sparse.csr_array(hops - sparse.diags_array(self.outflow(flows)))

    def add_transport(self, flows: Array, block: Array, out: Array) -> None:
        """Add the rate of change of densities, given as (node, column), to `out`."""
        arguments = (self.starts, self.heads, self.reverse, self._weights, flows, block, out)
        by_rows(_add_transport, len(out), len(flows) * out.shape[1], *arguments)

    def add_generator(self, flows: Array, block: Array, out: Array) -> None:
        """Add Σ hop rate · (ψ_head − ψ_tail): the adjoint of `add_transport`."""
        arguments = (self.starts, self.heads, self._weights, flows, block, out)
        by_rows(_add_generator, len(out), len(flows) * out.shape[1], *arguments)

    def conductances(self, flows: Array, density: Array) -> Array:
        """The mass that crosses each edge in unit time, in both directions together."""
        carried = flows * density[self.tails]
        return carried + carried[self.reverse]

    def add_energy(self, conductances: Array, block: Array, out: Array) -> None:
        """Add Q ψ, where ψᵀ Q ψ is the sum over undirected edges of conductance · (ψ_head − ψ_tail)²."""
        weights = np.full(len(out), -1.0)  # Q is the generator of the conductances with these weights
        arguments = (self.starts, self.heads, weights, conductances, block, out)
        by_rows(_add_generator, len(out), len(conductances) * out.shape[1], *arguments)


def _directional_links(domain: Domain) -> list[_DirectionalLinks]:
    conforming = domain.conforming
    scales = conforming.stiffness.diagonal()
    axes = range(domain.dimension)

    def part(a: int, b: int, of_size: bool, stiffness: sparse.sparray) -> _DirectionalLinks:
        return _DirectionalLinks(a, b, of_size, domain.copies.shared_links(links_of(stiffness, scales)))

    def products(a: int, b: int) -> sparse.csr_array:
        if isinstance(conforming, Grid):
            return conforming.derivative_products(a, b)
        return assembled(mixed_derivatives, conforming, a=a, b=b)

    along = [products(a, a) for a in axes]
    parts = [part(a, a, False, along[a]) for a in axes]
    for a, b in itertools.combinations(axes, 2):
        mixed = products(a, b)
        parts.append(part(a, b, False, mixed + mixed.T))
        if isinstance(domain, Grid) and domain.order == 1:
            # Of a cell's two diagonals one would have a negative flow. This moves it onto the cell's sides.
            scaling = sparse.diags_array(domain.cell_size[a] * domain.cell_size[b] / 2 / domain.weights)
            parts.append(part(a, b, True, -along[a] @ scaling @ along[b]))
    return parts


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
        own_edges = range(np.uint64(starts[node]), np.uint64(starts[node + 1]))
        scale = 1 / weights[node]
        if block.shape[1] == 1:
            total = 0.0
            for edge in own_edges:
                total += flows[np.uint64(reverse[edge])] * block[heads[edge], 0] - flows[edge] * block[node, 0]
            out[node, 0] += scale * total
            continue
        here = block[node]
        target = out[node]
        for edge in own_edges:
            coming = scale * flows[np.uint64(reverse[edge])]
            going = scale * flows[edge]
            there = block[heads[edge]]
            for column in range(len(here)):
                target[column] += coming * there[column] - going * here[column]


@compiled
def _add_generator(
    first: int, last: int, starts: Array, heads: Array, weights: Array, flows: Array, block: Array, out: Array
) -> None:
    for node in range(first, last):
        here = block[node]
        target = out[node]
        scale = 1 / weights[node]
        for edge in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            rate = scale * flows[edge]
            there = block[heads[edge]]
            for column in range(len(here)):
                target[column] += rate * (there[column] - here[column])
