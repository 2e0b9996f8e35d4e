"""Each side of a border has its own copy of the nodes on it, so that a region's people are its own.

A *zone* is a set of cells that lie in the same regions. A *site* is a node of the conforming mesh, and has one copy
for each zone that touches it. A copy's *share* is its part of the site's volume.

Copies meet only through motion. A link between the sites I and J of the conforming mesh is shared among their copies,

    link(a, b) = share(a) · share(b) · link(I, J),

so one leaves a copy as one would leave its site, and lands on each copy of the next site with the chance of its share.
The mean of a site's copies then obeys the conforming scheme exactly (in the terms of Kemeny and Snell, 1960, the chain
is lumpable), and their differences die out at the rate at which the site is left. So the elements keep their order,
no link changes sign, and nobody hops more often than on the conforming mesh.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from femsir.arrays import Array


def zones_of(groups: Iterable[Array], cell_count: int) -> Array:
    """For each cell a number from 0 up, which is the same for cells that are in the same groups."""
    zones = np.zeros(cell_count, np.int64)
    unused = 1
    for members in groups:
        earlier, renumbered = np.unique(zones[members], return_inverse=True)
        zones[members] = unused + renumbered
        unused += len(earlier)
    return np.unique(zones, return_inverse=True)[1]


def split_by_zone(cell_sites: Array, zones: Array) -> tuple[Array, Array]:
    """Number the copies: the first copy of each site keeps the site's number, and the others follow.

    Args:
        cell_sites: each cell's sites, as (cell, local node).
        zones: each cell's zone.

    Returns:
        Each cell's nodes, as (cell, local node), and each node's site.
    """
    zone_count = int(zones.max()) + 1
    keys = cell_sites.astype(np.int64) * zone_count + zones[:, None]
    distinct_keys, key_of_entry = np.unique(keys, return_inverse=True)
    site_of_key = distinct_keys // zone_count
    is_further_copy = np.append(False, np.diff(site_of_key) == 0)
    key_of_node = np.argsort(is_further_copy, kind="stable")
    node_of_key = np.argsort(key_of_node).astype(np.int32)
    return node_of_key[key_of_entry].reshape(cell_sites.shape), site_of_key[key_of_node]


class NodeCopies:
    """Passes values and links between the sites and their copies.

    Args:
        sites: each node's site.
        sizes: what each node holds, such as its volume. The shares are in proportion to it.

    Attributes:
        sites, shares: each node's site, and its share of it.
        site_count: how many sites there are. The first so many nodes are the sites, in order.
        exist: whether any site has more than one copy.
    """

    def __init__(self, sites: Array, sizes: Array) -> None:
        self.sites = sites
        self.site_count = int(sites.max()) + 1
        self.exist = self.site_count < len(sites)
        site_sizes = np.bincount(sites, sizes)[sites]
        self.shares = np.divide(sizes, site_sizes, out=np.zeros(len(sites)), where=site_sizes > 0)

    @property
    def on_border(self) -> Array:
        """Whether each node is one of several copies."""
        return np.bincount(self.sites)[self.sites] > 1

    @property
    def averaging(self) -> sparse.csr_array:
        """The matrix (site, node) that takes the mean of each site's copies, weighted by their shares."""
        nodes = np.arange(len(self.sites), dtype=np.int32)
        return sparse.csr_array((self.shares, (self.sites.astype(np.int32), nodes)))

    def shared_links(self, links: sparse.csr_array) -> sparse.csr_array:
        """Links between the sites, with nothing on the diagonal, as links between their copies."""
        if not self.exist:
            return links
        averaging = self.averaging
        return sparse.csr_array(averaging.T @ links @ averaging).sorted_indices()

    def with_all_copies(self, cell_sites: Array) -> Array:
        """Every copy of each cell's sites, as (cell, slot). Short rows repeat their first node."""
        if not self.exist:
            return cell_sites
        cell_count, width = cell_sites.shape
        row_starts = width * np.arange(cell_count + 1)
        incidence = sparse.csr_array((np.ones(cell_sites.size), cell_sites.ravel(), row_starts))
        reached = incidence[:, self.sites]  # (cell, node)
        lengths = np.diff(reached.indptr)
        slots = np.arange(lengths.max())
        offsets = np.where(slots < lengths[:, None], slots, 0)
        return reached.indices[reached.indptr[:-1, None] + offsets]
