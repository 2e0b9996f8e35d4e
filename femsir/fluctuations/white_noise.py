"""Finite-element white noise, at the nodes and in the form of a flux.

The noise of motion has the covariance ψᵀ Q ψ = Σ_edges conductance · (ψ_head − ψ_tail)². If no conductance is negative,
each edge has a noise of its own, as on the papers' lattice. Otherwise Q is split among the cells, where its parts are
positive semidefinite again, and each part is factorised.
"""

from functools import cached_property

import numpy as np
import skfem
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.edge_flows import Flows
from femsir.linalg.products import multiply
from femsir.runtime.jit import compiled
from femsir.runtime.random_numbers import fill_normal
from femsir.runtime.threads import by_rows
from femsir.space.domains.domain import Domain

_ENTRIES_AT_ONCE = 2**17
# Until a cell's Q is semidefinite, less is kept of the density's variation, and then of negative conductances.
_RETREAT = ((1.0, 1.0), (0.8, 1.0), (0.6, 1.0), (0.4, 1.0), (0.2, 1.0), (0.0, 1.0), (0.0, 0.9), (0.0, 0.6), (0.0, 0.0))


@compiled
def _fill(stream: Array, out: Array) -> None:
    fill_normal(stream, out)


def normals(stream: Array, shape: tuple[int, ...]) -> Array:
    """Standard Gaussian numbers from the stream of `take_over`. They are the larger part of a path's cost."""
    values = np.empty(shape)
    _fill(stream, values.reshape(-1))
    return values


def mixed(stream: Array, amounts: Array, moments: Array, shape: tuple[int, ...]) -> Array:
    """Gaussian vectors as (component, place, *shape). Their covariance at a place is Σ amount · moment.

    Args:
        amounts: as (place, kind).
        moments: as (kind, component, component).
    """
    size, columns = moments.shape[1], int(np.prod(shape))
    if size == 1:
        noise = normals(stream, (1, len(amounts), columns))
        noise *= np.sqrt(np.maximum(amounts @ moments[:, 0], 0))
    else:
        noise = np.empty((size, len(amounts), columns))
        step = max(_ENTRIES_AT_ONCE // (size * max(size, columns)), 1)
        for first in range(0, len(amounts), step):
            covariances = np.tensordot(np.maximum(amounts[first : first + step], 0), moments, 1)
            scales = np.einsum("pkk->p", covariances)[:, None, None]
            roots = np.linalg.cholesky(covariances / (scales + 1e-290) + 1e-13 * np.eye(size)) * np.sqrt(scales)
            roots[np.einsum("pkk->pk", covariances) <= 1e-13 * scales[:, 0]] = 0
            drawn = normals(stream, (len(roots), size, columns))
            np.matmul(roots, drawn, out=noise[:, first : first + step].transpose(1, 0, 2))
    return noise.reshape(size, len(amounts), *shape)


class FluxNoise:
    """The noise of one compartment's motion."""

    def __init__(self, flows: Flows, compartment: int) -> None:
        self._domain, self._edges = flows.nodal.domain, flows.edges
        self._diffusion = flows.diffusion(compartment)
        self._flows = self._edges.diffusive(self._diffusion)

    def draw(self, stream: Array, drift: Array | None, amounts: Array, moments: Array, paths: int) -> list[Array]:
        """For each component, as (node, path), the change of density in unit time.

        Args:
            drift: its flows, which have a noise as far as they are upwinded.
            amounts, moments: the density of each kind of individual, and the second moments of what one carries.
                The first component is the individual itself.
        """
        edges, amounts = self._edges, np.maximum(amounts, 0)
        density = amounts @ moments[:, 0, 0]
        conductances = edges.conductances(self._flows if drift is None else self._flows + drift, density)
        sizes = edges.conductances(np.abs(self._flows) + np.abs(0 if drift is None else drift), density)
        if (conductances >= -1e-9 * sizes).all():
            once = edges.tails < edges.heads
            patches = np.stack([edges.tails[once], edges.heads[once]], axis=1)
            factors = np.sqrt(np.maximum(conductances[once], 0))[:, None, None] * np.array([[1.0, -1.0]])
        else:
            patches, (numbers, shares, flows) = self._domain.cell_nodes, self._in_cells
            flows = flows if drift is None else flows + shares * drift[numbers]
            factors, size = np.zeros(flows.shape), flows.shape[1]
            arguments = (flows, density[patches], self._domain.element.weights, factors)
            by_rows(_eliminate, len(flows), flows.size * size, *arguments)
            factors = factors[:, :-1]
        count, rank, size = factors.shape
        places = (np.repeat(patches, rank, axis=0).ravel(), np.arange(0, factors.size + 1, size))
        matrix = sparse.csc_array((factors.ravel(), *places), shape=(len(density), count * rank)).tocsr()
        matrix.eliminate_zeros()
        matrix.data /= np.repeat(self._domain.weights, np.diff(matrix.indptr))
        # The kinds are taken to be evenly mixed within a patch.
        mixture = amounts[patches].sum(axis=1) / (density[patches].sum(axis=1) + 1e-290)[:, None]
        noise = mixed(stream, mixture, moments, (rank, paths))
        return [multiply(matrix, part.reshape(-1, paths)) for part in noise]

    @cached_property
    def _in_cells(self) -> tuple[Array, Array, Array]:
        """For each ordered pair of a cell's nodes: its edge, the cell's share of that, and its part of the flow."""
        nodes, edges, count = self._domain.cell_nodes.astype(np.int64), self._edges, len(self._domain.nodes)
        keys, pairs = edges.tails * np.int64(count) + edges.heads, nodes[:, :, None] * count + nodes[:, None, :]
        numbers = np.minimum(np.searchsorted(keys, pairs), len(keys) - 1)
        found = keys[numbers] == pairs
        shares = found / np.maximum(np.bincount(numbers[found], minlength=len(keys)), 1)[numbers]
        flows = -_stiffnesses(self._domain, self._diffusion)
        missing = self._flows - np.bincount(numbers[found], flows[found], len(keys))
        return numbers, shares, flows + shares * missing[numbers]


def _stiffnesses(domain: Domain, diffusion: Array) -> Array:
    """∫ ∇φᵢᵀ Dᵢ ∇φⱼ over each cell, made symmetric but for D, as (cell, i, j)."""
    element, inverses = domain.element, np.linalg.inv(domain.edges)
    points, weights = element.points.T, element.weights
    if element.simplex:
        degree = max(2 * (element.skfem.maxdeg - 1), 2)
        points, weights = skfem.quadrature.get_quadrature(element.skfem.refdom, degree)
    slopes = np.array([element.skfem.lbasis(points, i)[1] for i in range(len(element.weights))])
    reference = np.einsum("iaq,jbq,q->iabj", slopes, slopes, weights / weights.sum())
    matrices = diffusion if diffusion.ndim > 1 else diffusion[:, None, None] * np.eye(domain.dimension)
    metric = inverses.transpose(0, 2, 1)[:, None] @ matrices[domain.cell_nodes] @ inverses[:, None]
    return np.einsum("ciab,iabj,c->cij", metric, reference, domain.volumes, optimize=True)


@compiled
def _eliminate(first: int, last: int, flows: Array, densities: Array, weights: Array, factors: Array) -> None:
    # Cholesky's method on a network: for each cell, rows that sum to zero and whose squares add up to its Q.
    size = flows.shape[1]
    for cell in range(first, last):
        given, density, work, mean = flows[cell], densities[cell], factors[cell], 0.0
        for i in range(size):
            mean += weights[i] * density[i]
        for detail, kept in _RETREAT:
            for i in range(size):
                for j in range(i + 1, size):
                    value = given[i, j] * (mean + detail * (density[i] - mean))
                    value += given[j, i] * (mean + detail * (density[j] - mean))
                    work[i, j] = value if value > 0 else kept * value
            failed = False
            for k in range(size - 1):
                pivot, remaining, original = 0.0, 0.0, 0.0
                for j in range(size):
                    original += abs(given[k, j]) * mean if j != k else 0.0
                for j in range(k + 1, size):
                    pivot, remaining = pivot + work[k, j], remaining + abs(work[k, j])
                if pivot <= 1e-12 * original + 1e-290:
                    failed |= remaining > 1e-5 * original + 1e-280
                    for j in range(k, size):
                        work[k, j] = 0.0
                    continue
                for i in range(k + 1, size):
                    for j in range(i + 1, size):
                        work[i, j] += work[k, i] / pivot * work[k, j]
                work[k, k] = np.sqrt(pivot)
                for j in range(k + 1, size):
                    work[k, j] /= -work[k, k]
            if not failed:
                break
