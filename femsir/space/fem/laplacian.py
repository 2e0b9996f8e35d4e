"""Diffusion operators: the Laplacian Δ = −M⁻¹K, and the more general ones that flows along the edges make."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.runtime.jit import compiled, unsigned
from femsir.runtime.threads import by_rows
from femsir.space.domains.domain import Domain
from femsir.space.fem.edges import Edges
from femsir.space.fem.resolvents import Resolvents


class Laplacian:
    """Acts on blocks of nodal values, as (node, column). It is its own adjoint.

    Attributes:
        resolvent: gives the solver of (1 − shift·Δ) x = b.
    """

    def __init__(self, domain: Domain, accuracy: float) -> None:
        links, self._weights = domain.links, domain.weights
        self._graph, self.work = (links.indptr, links.indices, links.data), links.nnz
        self.resolvent = Resolvents(domain, (sparse.diags_array(links.sum(axis=1)) - links).tocsr(), accuracy, True)

    def apply(self, factor: float, block: Array, out: Array) -> None:
        """out = factor · Δ block."""
        arguments = (*self._graph, self._weights, factor, block, out)
        by_rows(_apply, len(block), self.work * block.shape[1], *arguments)

    def add_energy(self, factor: float, density: Array, block: Array, out: Array) -> None:
        """Add Q ψ to `out`, where ψᵀ Q ψ = factor · Σ_edges weight (uᵢ + uⱼ)(ψᵢ − ψⱼ)² ≈ factor · ∫ 2u|∇ψ|²."""
        arguments = (*self._graph, density, factor, block, out)
        by_rows(_add_energy, len(block), self.work * block.shape[1], *arguments)


class Generator:
    """Offers what a `Laplacian` does, for any flows: it moves densities or, as the `adjoint`, acts on ψ."""

    def __init__(self, edges: Edges, flows: Array, accuracy: float, adjoint: bool) -> None:
        self._edges, self._flows, self.work = edges, flows, len(flows)
        self._add = edges.add_generator if adjoint else edges.add_transport
        stiffness = -edges.matrix(flows)
        symmetric = np.allclose(flows, flows[edges.reverse], rtol=1e-13, atol=0)
        self.resolvent = Resolvents(edges.domain, stiffness if adjoint else stiffness.T.tocsr(), accuracy, symmetric)

    def apply(self, factor: float, block: Array, out: Array) -> None:
        out[:] = 0
        self._add(self._flows, block, out)
        out *= factor

    def add_energy(self, factor: float, density: Array, block: Array, out: Array) -> None:
        self._edges.add_energy(self._edges.conductances(self._flows, factor * density), block, out)


@compiled
def _apply(
    first: int,
    last: int,
    starts: Array,
    others: Array,
    links: Array,
    weights: Array,
    factor: float,
    block: Array,
    out: Array,
) -> None:
    # Written with differences, so that constants and the total mass are kept exactly.
    columns = block.shape[1]
    for node in range(first, last):
        span = range(unsigned(starts[node]), unsigned(starts[node + 1]))
        here, target, scale = block[node], out[node], factor / weights[node]
        if columns == 1:
            even = odd = 0.0  # two sums, so that each addition need not wait for the last
            for k in span:
                even, odd = odd, even + links[k] * (block[np.uint32(others[k]), 0] - here[0])
            target[0] = scale * (even + odd)
            continue
        for column in range(columns):
            target[column] = 0.0
        for k in span:
            weight, there = scale * links[k], block[np.uint32(others[k])]
            for column in range(columns):
                target[column] += weight * (there[column] - here[column])


@compiled
def _add_energy(
    first: int,
    last: int,
    starts: Array,
    others: Array,
    links: Array,
    density: Array,
    factor: float,
    block: Array,
    out: Array,
) -> None:
    for node in range(first, last):
        here, target = block[node], out[node]
        for k in range(unsigned(starts[node]), unsigned(starts[node + 1])):
            other = np.uint32(others[k])
            weight, there = factor * links[k] * (density[node] + density[other]), block[other]
            for column in range(block.shape[1]):
                target[column] += weight * (here[column] - there[column])
