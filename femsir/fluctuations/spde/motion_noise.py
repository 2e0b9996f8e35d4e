"""The noise of motion, which is a flux: it moves mass and makes none.

Its covariance is ψᵀ Q ψ = Σ_edges conductance · (ψ_head − ψ_tail)². If no conductance is negative, each edge has a
noise of its own, as on the papers' lattice. Otherwise Q is split among the cells, where its parts are positive
semidefinite again, and each part is factorised.

The cells are those of the conforming mesh. What they move to a site on a border is shared among its copies, and a
further noise exchanges mass between the copies. Together these give Q, wherever D·u is continuous across the border.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.fluctuations.spde.bundles import scatter
from femsir.fluctuations.spde.white_noise import Normals, mixture_noise
from femsir.linalg.products import multiply
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

# Until a cell's Q is semidefinite, less is kept of the density's variation, and then of negative conductances.
_RETREAT = ((1.0, 1.0), (0.8, 1.0), (0.6, 1.0), (0.4, 1.0), (0.2, 1.0), (0.0, 1.0), (0.0, 0.9), (0.0, 0.6), (0.0, 0.0))


class Factor(NamedTuple):
    """A factor of a part of Q, which is a sum over small patches of places.

    Attributes:
        roots: take `rank` independent numbers to the masses that they move, as (patch, rank, place in the patch).
            Each is upper triangular.
        patches: as (patch, place in the patch).
        amounts: how many of each kind of individual are in each patch, up to a factor, as (patch, kind).
        sharing: hands each place's mass out to the nodes, as (node, place); None if the places are the nodes.
    """

    roots: Array
    patches: Array
    amounts: Array
    sharing: sparse.csr_array | None = None

    def add_masses(self, noise: Array, out: Array) -> None:
        """From (patch, rank, path) to (node, path)."""
        if self.sharing is None:
            scatter(self.roots, self.patches, noise, out)
            return
        at_places = np.zeros((self.sharing.shape[1], out.shape[1]))
        scatter(self.roots, self.patches, noise, at_places)
        out += multiply(self.sharing, at_places)

    def draw(self, normals: Normals, moments: Array, out: Array) -> None:
        """Add the masses to `out`, as (component, node, path). `moments` are those of `MotionNoise.factors`."""
        shape = (self.roots.shape[1], out.shape[2])
        if len(out) == 1:
            noise = normals.fill(np.empty((1, len(self.roots), *shape)))
        else:  # the kinds are taken to be evenly mixed within a patch
            mixture = self.amounts / (self.amounts @ moments[:, 0, 0] + 1e-290)[:, None]
            noise = mixture_noise(normals, mixture, moments, shape)
        for component, masses in zip(noise, out, strict=True):
            self.add_masses(component, masses)


class _Cells:
    """One diffusion's flows, cell by cell on the conforming mesh.

    They multiply a *potential*: the density, or for a settled row the density over the `equilibrium` B₀.

    Attributes:
        flows: from each node of a cell to each other, as (cell, i, j).
        sites: the nodes of each cell.
    """

    def __init__(self, motion: EdgeFlows, row: int, time: float) -> None:
        edges = motion.edges
        self.unscaled = motion.unscaled(row, time)
        self.copies = motion.copies(row, time)
        self._drift: tuple[Array, Array] | None = None
        self.equilibrium = np.ones(len(motion.domain.nodes))
        if motion.mobility.diffusions[row].settled:
            population = motion.discretisation.initial_population(row)
            self.equilibrium = np.where(population > 1e-12 * population.max(), population, population.max() or 1.0)
        self._tail_equilibrium = self.equilibrium[edges.tails]

        # The edges between two sites' copies make one link. Each link is shared equally by the cells that have it.
        sites = self.copies.sites.astype(np.int64)
        count = self.copies.site_count
        links, self._link_of_edge = np.unique(sites[edges.tails] * count + sites[edges.heads], return_inverse=True)
        self.sites = np.ascontiguousarray(motion.domain.conforming.cell_nodes, np.int64)
        pairs = self.sites[:, :, None] * count + self.sites[:, None, :]
        self._link_of_pair = np.minimum(np.searchsorted(links, pairs), len(links) - 1)
        is_link = links[self._link_of_pair] == pairs
        cells_of_link = np.bincount(self._link_of_pair[is_link], minlength=len(links))
        self._shares = is_link / np.maximum(cells_of_link, 1)[self._link_of_pair]

        flows = motion.cell_links(row, time)
        assembled = np.bincount(self._link_of_pair[is_link], flows[is_link], len(links))
        self.flows = flows + self.shared(self.unscaled) - self._shares * assembled[self._link_of_pair]

    @cached_property
    def sharings(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The matrices that share a site's mass among its copies, and that move mass from all of them to one."""
        handing_out = sparse.csr_array(self.copies.averaging.T)
        border = np.flatnonzero(self.copies.on_border)
        one_copy = sparse.eye_array(handing_out.shape[0], format="csc")[:, border]
        return handing_out, sparse.csr_array(one_copy - handing_out[:, self.copies.sites[border]])

    def of_drift(self, drift: Array) -> Array:
        """Its flows `shared`. The latest are kept, since a drift is often steady."""
        if self._drift is None or not np.array_equal(drift, self._drift[0]):
            self._drift = (drift, self.shared(drift))
        return self._drift[1]

    def shared(self, edge_flows: Array) -> Array:
        """Flows along the edges, divided among the cells."""
        return self._shares * np.bincount(self._link_of_edge, edge_flows * self._tail_equilibrium)[self._link_of_pair]


class MotionNoise:
    """That of any density row, over one run."""

    def __init__(self, motion: EdgeFlows) -> None:
        self._motion = motion
        self._cells: dict[int, _Cells] = {}

    def factors(self, row: int, time: float, drift: Array | None, amounts: Array, moments: Array) -> list[Factor]:
        """Factors of parts that add up to Q.

        Args:
            drift: its flows, which have a noise as far as they are upwinded.
            amounts, moments: the density of each kind of individual, and the second moments of what one carries.
                The first component is the individual itself.
        """
        edges = self._motion.edges
        head_counts = moments[:, 0, 0]
        amounts = np.maximum(amounts, 0) * (head_counts > 1e-12)  # of a kind that has all left, only round-off remains
        density = amounts @ head_counts
        diffusive = self._motion.diffusive(row, time)
        flows = diffusive if drift is None else diffusive + drift
        magnitudes = np.abs(diffusive) if drift is None else np.abs(diffusive) + np.abs(drift)
        if (flows < -1e-9 * magnitudes).any():
            return self._by_cell(row, time, drift, amounts, density, magnitudes, flows)
        once, ends = self._undirected
        roots = np.sqrt(np.maximum(edges.conductances(flows, density)[once], 0))
        return [Factor(roots[:, None, None] * np.array([[1.0, -1.0]]), ends, _totals(amounts, ends))]

    @cached_property
    def _undirected(self) -> tuple[Array, Array]:
        """The edges that go to a higher node, and their two ends as (edge, 2)."""
        edges = self._motion.edges
        once = np.flatnonzero(edges.tails < edges.heads)
        return once, np.stack([edges.tails[once], edges.heads[once]], axis=1).astype(np.int64)

    def _cells_of(self, row: int, time: float) -> _Cells:
        """Rows that move alike share their flows, and so these."""
        unscaled = self._motion.unscaled(row, time)
        known = next((cells for cells in self._cells.values() if cells.unscaled is unscaled), None)
        self._cells[row] = known or _Cells(self._motion, row, time)
        return self._cells[row]

    def _by_cell(
        self,
        row: int,
        time: float,
        drift: Array | None,
        amounts: Array,
        density: Array,
        magnitudes: Array,
        edge_flows: Array,
    ) -> list[Factor]:
        motion = self._motion
        cells = self._cells_of(row, time)
        copies = cells.copies
        flows = motion.time_factor(row, time) * cells.flows
        if drift is not None:
            flows += cells.of_drift(drift)

        potential = density / cells.equilibrium
        if copies.exist:  # each copy counts as much as flows out of it
            outflows = motion.edges.outflow(magnitudes) * cells.equilibrium
            potential = np.bincount(copies.sites, outflows * potential) / (np.bincount(copies.sites, outflows) + 1e-290)
            amounts = copies.averaging @ amounts
        cell_sites = cells.sites
        count, size, _ = flows.shape
        roots = np.zeros((count, size - 1, size))
        arguments = (flows, potential[cell_sites], motion.domain.element.weights, roots)
        by_rows(_factorise_cells, len(flows), flows.size * flows.shape[1], *arguments)
        if not copies.exist:
            return [Factor(roots, cell_sites, _totals(amounts, cell_sites))]

        handing_out, to_one_copy = cells.sharings
        border = np.flatnonzero(copies.on_border)
        sites = copies.sites[border]
        conductances = motion.edges.conductances(edge_flows, density)
        crossings = np.maximum(np.bincount(copies.sites, motion.edges.outflow(conductances)), 0)
        between_copies = np.sqrt(crossings[sites] * copies.shares[border])
        return [
            Factor(roots, cell_sites, _totals(amounts, cell_sites), handing_out),
            Factor(between_copies[:, None, None], np.arange(len(border))[:, None], amounts[sites], to_one_copy),
        ]


def _totals(amounts: Array, patches: Array) -> Array:
    """From (place, kind) to (patch, kind). One kind alone needs no mixing, and so no totals."""
    return amounts[patches].sum(axis=1) if amounts.shape[1] > 1 else np.ones((len(patches), 1))


@compiled
def _factorise_cells(first: int, last: int, flows: Array, potentials: Array, weights: Array, roots: Array) -> None:
    # For each cell, rows that sum to zero and whose squares add up to its Q.
    size = flows.shape[1]
    for cell in range(first, last):
        flow = flows[cell]
        potential = potentials[cell]
        root = roots[cell]
        mean = 0.0
        for i in range(size):
            mean += weights[i] * potential[i]
        for variation, negative_part in _RETREAT:
            for i in range(size - 1):
                for j in range(i + 1, size):
                    conductance = flow[i, j] * (mean + variation * (potential[i] - mean))
                    conductance += flow[j, i] * (mean + variation * (potential[j] - mean))
                    root[i, j] = conductance if conductance > 0 else negative_part * conductance
            if _eliminate(flow, mean, root):
                break


@compiled
def _eliminate(flow: Array, potential: float, root: Array) -> bool:
    # Cholesky's method on a network, whose conductances are above the diagonal: the star–mesh transform of each node in
    # turn. Returns whether Q was semidefinite. The flows and the potential give the scale of round-off.
    size = len(flow)
    is_semidefinite = True
    for k in range(size - 1):
        scale = 0.0
        for j in range(size):
            scale += abs(flow[k, j]) * potential if j != k else 0.0
        pivot = 0.0
        magnitude = 0.0
        for j in range(k + 1, size):
            pivot += root[k, j]
            magnitude += abs(root[k, j])
        if pivot <= 1e-12 * scale + 1e-290:
            is_semidefinite &= magnitude <= 1e-5 * scale + 1e-280
            for j in range(k, size):
                root[k, j] = 0.0
            continue
        for i in range(k + 1, size - 1):
            share = root[k, i] / pivot
            for j in range(i + 1, size):
                root[i, j] += share * root[k, j]
        root[k, k] = np.sqrt(pivot)
        scale = -1 / root[k, k]
        for j in range(k + 1, size):
            root[k, j] *= scale
    return is_semidefinite
