"""A drift's flows as the rates at which they carry density. Steady drifts, and rows that drift alike, share them."""

from collections import deque
from functools import cached_property

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.edge_flows import EdgeFlows
from femsir.space.fem.edges import Edges


class Transport:
    """Density changes at the rate ``inflows @ density - outflows * density``."""

    def __init__(self, edges: Edges, flows: Array) -> None:
        self.flows = flows
        self._edges = edges
        self._weights = edges.domain.weights

    def _rates(self, flows: Array) -> Array:
        return self._edges.outflow(flows) / self._weights

    @cached_property
    def inflows(self) -> sparse.csr_array:
        """As (node, node)."""
        edges = self._edges
        rates = self.flows[edges.reverse] / self._weights[edges.tails]
        pattern = (edges.heads.astype(np.int32), edges.starts.astype(np.int32))
        matrix = sparse.csr_array((rates, *pattern), 2 * self._weights.shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def outflows(self) -> Array:
        return self._rates(self.flows)

    @cached_property
    def emptying(self) -> Array:
        """A bound on the rate at which each node is emptied."""
        return self._rates(np.abs(self.flows))

    @cached_property
    def piling_up(self) -> Array:
        """How quickly a uniform density would change, as it does where a drift meets a wall."""
        return np.abs(self.inflows.sum(axis=1) - self.outflows)

    @cached_property
    def velocities(self) -> Array:
        """As (node, axis)."""
        return np.transpose([self._rates(self.flows * along_axis) for along_axis in self._edges.vectors])


class Transports:
    """Keeps the latest transports of one run.

    Attributes:
        has_pulls: whether any drift depends on the state.
    """

    def __init__(self, motion: EdgeFlows) -> None:
        self.has_pulls = bool(motion.mobility.pulls)
        self._motion = motion
        self._latest: deque[Transport] = deque(maxlen=len(motion.mobility.drifting))

    def of(self, flows: Array) -> Transport:
        for transport in self._latest:
            if np.array_equal(transport.flows[::97], flows[::97]) and np.array_equal(transport.flows, flows):
                return transport
        self._latest.append(Transport(self._motion.edges, flows))
        return self._latest[-1]
