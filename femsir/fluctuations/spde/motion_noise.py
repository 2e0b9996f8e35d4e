"""The noise of motion, which is a flux: it moves mass and makes none.

Its covariance is ψᵀ Q ψ = Σ_edges conductance · (ψ_head − ψ_tail)². If no conductance is negative, each edge has a
noise of its own, as on the papers' lattice. Otherwise Q is split among the cells, where its parts are positive
semidefinite again, and each part is factorised.

The cells are those of the conforming mesh. What they move to a site on a border is shared among its copies, and a
further noise exchanges mass between the copies. Together these give Q, wherever D·u is continuous across the border.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.fluctuations.spde.white_noise import mixture_noise
from femsir.linalg.products import multiply
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

# Until a cell's Q is semidefinite, less is kept of the density's variation, and then of negative conductances.
_RETREAT = ((1.0, 1.0), (0.8, 1.0), (0.6, 1.0), (0.4, 1.0), (0.2, 1.0), (0.0, 1.0), (0.0, 0.9), (0.0, 0.6), (0.0, 0.0))


class Factor(NamedTuple):
    """A factor of a part of Q, which is a sum over small patches of nodes.

    Attributes:
        matrix: takes `rank` independent numbers for each patch to the masses that they move, as (node, patch · rank).
        amounts: how many of each kind of individual are in each patch, up to a factor, as (patch, kind).
    """

    matrix: sparse.csr_array
    amounts: Array


class _Cells:
    """One diffusion's flows, cell by cell on the conforming mesh.

    They multiply a *potential*: the density, or for a settled row the density over the `equilibrium` B₀.

    Attributes:
        flows: from each node of a cell to each other, as (cell, i, j).
    """

    def __init__(self, motion: EdgeFlows, row: int, time: float) -> None:
        edges = motion.edges
        self.unscaled = motion.unscaled(row, time)
        self.copies = motion.copies(row, time)
        self.equilibrium = np.ones(len(motion.domain.nodes))
        if motion.mobility.diffusions[row].settled:
            population = motion.discretisation.initial_population(row)
            self.equilibrium = np.where(population > 1e-12 * population.max(), population, population.max() or 1.0)
        self._tail_equilibrium = self.equilibrium[edges.tails]

        # The edges between two sites' copies make one link. Each link is shared equally by the cells that have it.
        sites = self.copies.sites.astype(np.int64)
        count = self.copies.site_count
        links, self._link_of_edge = np.unique(sites[edges.tails] * count + sites[edges.heads], return_inverse=True)
        cell_sites = motion.domain.conforming.cell_nodes.astype(np.int64)
        pairs = cell_sites[:, :, None] * count + cell_sites[:, None, :]
        self._link_of_pair = np.minimum(np.searchsorted(links, pairs), len(links) - 1)
        is_link = links[self._link_of_pair] == pairs
        cells_of_link = np.bincount(self._link_of_pair[is_link], minlength=len(links))
        self._shares = is_link / np.maximum(cells_of_link, 1)[self._link_of_pair]

        flows = motion.cell_links(row, time)
        assembled = np.bincount(self._link_of_pair[is_link], flows[is_link], len(links))
        self.flows = flows + self.shared(self.unscaled) - self._shares * assembled[self._link_of_pair]

    def shared(self, edge_flows: Array) -> Array:
        """Flows along the edges, divided among the cells."""
        return self._shares * np.bincount(self._link_of_edge, edge_flows * self._tail_equilibrium)[self._link_of_pair]


class MotionNoise:
    """That of one density row."""

    def __init__(self, motion: EdgeFlows, row: int) -> None:
        self._motion = motion
        self._row = row
        self._cells: _Cells | None = None

    def draw(
        self, stream: Array, time: float, drift: Array | None, amounts: Array, moments: Array, paths: int
    ) -> list[Array]:
        """For each component, as (node, path), the change of density in unit time.

        Args:
            drift: its flows, which have a noise as far as they are upwinded.
            amounts, moments: the density of each kind of individual, and the second moments of what one carries.
                The first component is the individual itself.
        """
        head_counts = moments[:, 0, 0]
        amounts = np.maximum(amounts, 0) * (head_counts > 1e-12)  # of a kind that has all left, only round-off remains
        changes = []
        for matrix, patch_amounts in self.factors(time, drift, amounts, head_counts):
            matrix.data /= np.repeat(self._motion.domain.weights, np.diff(matrix.indptr))
            # The kinds are taken to be evenly mixed within a patch.
            mixture = patch_amounts / (patch_amounts @ head_counts + 1e-290)[:, None]
            noise = mixture_noise(stream, mixture, moments, (matrix.shape[1] // len(mixture), paths))
            changes.append([multiply(matrix, component.reshape(-1, paths)) for component in noise])
        return [sum(parts[1:], parts[0]) for parts in zip(*changes, strict=True)]

    def factors(self, time: float, drift: Array | None, amounts: Array, head_counts: Array) -> list[Factor]:
        """Factors of parts that add up to Q, for the density ``amounts @ head_counts``."""
        edges = self._motion.edges
        density = amounts @ head_counts
        diffusive = self._motion.diffusive(self._row, time)
        flows = diffusive if drift is None else diffusive + drift
        magnitudes = np.abs(diffusive) if drift is None else np.abs(diffusive) + np.abs(drift)
        conductances = edges.conductances(flows, density)
        if (conductances >= -1e-9 * edges.conductances(magnitudes, density)).all():
            once = edges.tails < edges.heads
            ends = np.stack([edges.tails[once], edges.heads[once]], axis=1)
            roots = np.sqrt(np.maximum(conductances[once], 0))[:, None, None] * np.array([[1.0, -1.0]])
            return [Factor(_assembled(roots, ends, len(density)), amounts[ends].sum(axis=1))]
        return self._by_cell(time, drift, amounts, density, magnitudes, conductances)

    def _by_cell(
        self, time: float, drift: Array | None, amounts: Array, density: Array, magnitudes: Array, conductances: Array
    ) -> list[Factor]:
        motion = self._motion
        if self._cells is None or self._cells.unscaled is not motion.unscaled(self._row, time):
            self._cells = _Cells(motion, self._row, time)
        cells = self._cells
        copies = cells.copies
        flows = motion.time_factor(self._row, time) * cells.flows
        if drift is not None:
            flows += cells.shared(drift)

        potential = density / cells.equilibrium
        if copies.exist:  # each copy counts as much as flows out of it
            outflows = motion.edges.outflow(magnitudes) * cells.equilibrium
            potential = np.bincount(copies.sites, outflows * potential) / (np.bincount(copies.sites, outflows) + 1e-290)
            amounts = copies.averaging @ amounts
        cell_sites = motion.domain.conforming.cell_nodes
        roots = np.zeros(flows.shape)
        arguments = (flows, potential[cell_sites], motion.domain.element.weights, roots)
        by_rows(_factorise_cells, len(flows), flows.size * flows.shape[1], *arguments)
        between_sites = _assembled(roots[:, :-1], cell_sites, copies.site_count)
        if not copies.exist:
            return [Factor(between_sites, amounts[cell_sites].sum(axis=1))]

        handing_out = sparse.csr_array(copies.averaging.T)
        border = np.flatnonzero(copies.on_border)
        sites = copies.sites[border]
        crossings = np.maximum(np.bincount(copies.sites, motion.edges.outflow(conductances)), 0)
        to_one_copy = sparse.eye_array(len(density), format="csc")[:, border] - handing_out[:, sites]
        between_copies = to_one_copy @ sparse.diags_array(np.sqrt(crossings[sites] * copies.shares[border]))
        return [
            Factor(handing_out @ between_sites, amounts[cell_sites].sum(axis=1)),
            Factor(sparse.csr_array(between_copies), amounts[sites]),
        ]


def _assembled(roots: Array, patches: Array, nodes: int) -> sparse.csr_array:
    """From (patch, rank, local node) to a matrix of (node, patch · rank)."""
    count, rank, size = roots.shape
    rows = np.repeat(patches, rank, axis=0).ravel()
    column_starts = np.arange(0, roots.size + 1, size)
    matrix = sparse.csc_array((roots.ravel(), rows, column_starts), shape=(nodes, count * rank)).tocsr()
    matrix.eliminate_zeros()
    return matrix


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
            for i in range(size):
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
    size = len(root)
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
        for i in range(k + 1, size):
            for j in range(i + 1, size):
                root[i, j] += root[k, i] / pivot * root[k, j]
        root[k, k] = np.sqrt(pivot)
        for j in range(k + 1, size):
            root[k, j] /= -root[k, k]
    return is_semidefinite
