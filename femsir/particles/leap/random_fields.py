"""The random fields that rates name: Matérn or regional in space, and Ornstein–Uhlenbeck processes in time."""

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.events.random_fields import RandomField
from femsir.particles.leap.samplers import fill_normals
from femsir.particles.regions import region_shares
from femsir.space.domains.domain import Domain
from femsir.space.fem.matern import MaternField


class FieldSampler:
    """Draws one random field at the nodes, for each run from its own stream."""

    def __init__(self, field: RandomField, domain: Domain) -> None:
        self._field = field
        self._node_count = len(domain.nodes)
        self._matern = MaternField(domain, field.in_space) if field.in_space else None
        # Without a range the field is made of a few numbers: (node, number), with rows of length 1.
        self._loadings = (
            _regional_loadings(domain) if field.by_region else sparse.csr_array(np.ones((self._node_count, 1)))
        )

    def draw(self, streams: Array) -> Array:
        """From the stationary law, as (run, node)."""
        noise = np.empty((len(streams), self._node_count if self._matern else self._loadings.shape[1]))
        fill_normals(streams, noise)
        standard = self._matern.from_white_noise(noise) if self._matern else (self._loadings @ noise.T).T
        return self._field.sd * standard

    def advance(self, values: Array, streams: Array, length: float) -> None:
        """Move `values` (run, node) on in time, by the exact transition law."""
        if self._field.in_time is None:
            return
        decay = length / self._field.in_time
        values *= np.exp(-decay)
        values += np.sqrt(-np.expm1(-2 * decay)) * self.draw(streams)


def _regional_loadings(domain: Domain) -> sparse.csr_array:
    """One number for each region, and one for all that lies in none. Where regions overlap, their numbers are mixed."""
    shares = region_shares(domain)
    outside = np.maximum(1 - shares.sum(axis=0), 0).round(9)
    loadings = sparse.vstack([shares, sparse.csr_array(outside[None])]).T
    lengths = np.sqrt(loadings.power(2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ loadings)
