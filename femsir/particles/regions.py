"""Which region each node of the order-1 mesh lies in."""

import numpy as np
from scipy import sparse

from femsir.space.domains.domain import Domain


def region_shares(domain: Domain) -> sparse.csr_array:
    """(region, node): the share of each node's volume that lies in each region. Regions may overlap."""
    cells = np.concatenate([np.empty(0, int), *domain.regions.values()])
    regions = np.repeat(np.arange(len(domain.regions)), [len(members) for members in domain.regions.values()])
    corners = domain.cell_nodes.shape[1]
    around = np.bincount(domain.cell_nodes.ravel(), np.repeat(domain.volumes, corners), len(domain.nodes))
    nodes = domain.cell_nodes[cells].ravel()
    shares = np.repeat(domain.volumes[cells], corners) / around[nodes]
    shape = (len(domain.regions), len(domain.nodes))
    return sparse.csr_array((shares, (np.repeat(regions, corners), nodes)), shape=shape)
