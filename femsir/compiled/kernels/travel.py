"""Travel between regions, as a kernel that is constant on each pair of them."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.kernels.pairs import PairKernel
from femsir.errors import InputError, located, warn
from femsir.model.kernels import Flows
from femsir.space.data.names import join_names, listed
from femsir.space.domains.domain import Domain


class TravelKernel(PairKernel):
    """K(x, y) = count[region of y, region of x] / B₀(region of x), for a susceptible at x and a case at y.

    Args:
        cell_people: the share of the initial population in each cell.

    Attributes:
        matrix: K as (region of x, region of y), in the order of the domain's regions.
        cell_regions: 1 where a cell is in a region, as a sparse (cell, region).
    """

    def __init__(self, key: str, flows: Flows, domain: Domain, cell_people: Array) -> None:
        with located(key), located(flows.source):
            counts = _counts(flows, domain)
        _check_diagonal(f"{key}: {flows.source}", counts, list(domain.regions))
        cells = np.concatenate(list(domain.regions.values()))
        regions = np.repeat(np.arange(len(counts)), [len(members) for members in domain.regions.values()])
        shape = (len(domain.volumes), len(counts))
        self.cell_regions = sparse.csr_array((np.ones(len(cells)), (cells, regions)), shape=shape)
        people = (self.cell_regions.T @ cell_people)[:, None]
        self.matrix = np.divide(counts.T, people, out=np.zeros_like(counts), where=people > 0)
        super().__init__(key, self._between_points, domain)

    def _between_points(self, targets: Array, sources: Array) -> Array:
        target_regions = self.cell_regions[self._domain.locate_near(targets.T)[0]]
        source_regions = self.cell_regions[self._domain.locate_near(sources.T)[0]]
        return source_regions.multiply(target_regions @ self.matrix).sum(axis=1)

    def node_regions(self, domain: Domain) -> sparse.csr_array:
        """The share of each node's volume that lies in each region, as a sparse (node, region)."""
        cells = np.repeat(np.arange(len(domain.volumes)), domain.cell_nodes.shape[1])
        shares = np.outer(domain.volumes, domain.element.weights) / domain.weights[domain.cell_nodes]
        shape = (len(domain.nodes), len(domain.volumes))
        node_cells = sparse.csr_array((shares.ravel(), (domain.cell_nodes.ravel(), cells)), shape=shape)
        return node_cells @ self.cell_regions

    def product(self, domain: Domain) -> "RegionProduct":
        return RegionProduct(self.matrix, self.node_regions(domain), domain.weights)


class RegionProduct:
    """The product with a travel kernel: sum over each region, apply the matrix, and spread over each region."""

    def __init__(self, matrix: Array, node_regions: sparse.csr_array, weights: Array) -> None:
        self._matrix = matrix
        self._spreading = node_regions
        self._weights = weights
        self._summing = (node_regions.T @ sparse.diags_array(weights)).tocsr()
        self._transposed: RegionProduct | None = None

    @property
    def transposed(self) -> "RegionProduct":
        if self._transposed is None:
            self._transposed = RegionProduct(self._matrix.T, self._spreading, self._weights)
        return self._transposed

    def __call__(self, values: Array) -> Array:
        """K f for nodal values f, which may have several columns."""
        return self._spreading @ (self._matrix @ (self._summing @ values))


def _counts(flows: Flows, domain: Domain) -> Array:
    """The table as (origin, destination)."""
    amounts = np.asarray(flows.counts, dtype=float)
    if not (np.isfinite(amounts) & (amounts >= 0)).all():
        raise InputError("the counts must be finite and not negative.")
    origins, destinations = join_names([*flows.origins, *flows.destinations], domain.regions).reshape(2, -1)
    counts = np.zeros((len(domain.regions), len(domain.regions)))
    np.add.at(counts, (origins, destinations), amounts)
    return counts


def _check_diagonal(place: str, counts: Array, regions: list[str]) -> None:
    missing = [region for region, count in zip(regions, counts.diagonal(), strict=True) if count == 0]
    if missing:
        which = "any region" if len(missing) == len(regions) else listed(missing)
        warn(
            f"{place} has no diagonal: no count of those who stay within {which}. Through this kernel a case there "
            "infects nobody at home. Add those rows, unless another infection covers contacts at home."
        )
