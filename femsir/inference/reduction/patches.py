"""Merging the nodes of the order-1 mesh into patches, inside which people keep their initial distribution."""

import heapq
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.compiled.discretisation import Discretisation
from femsir.expressions.fields import Field

_SAMPLES_PER_PATCH = 6


class Samples(NamedTuple):
    """A few points in each patch, at which kernels and moving rates are taken.

    Attributes:
        points: the centre of population of a part of a patch, as (sample, axis).
        nodes: the node nearest to each, which unlike the centre is surely in the domain.
        volumes: of those parts.
        averaging: each sample's share of its patch's people, as a sparse (patch, sample).
    """

    points: Array
    nodes: Array
    volumes: Array
    averaging: sparse.csr_array


class Patches:
    """Sets of nodes, none of which straddles a border unless it is the whole domain.

    Args:
        members: the nodes of each patch.

    Attributes:
        of_node: each node's patch.
        people: each patch's share of the initial population.
        averaging: each node's share of its patch's people, as a sparse (patch, node).
        volumes, centres: the latter of population, as (patch, axis).
        sides: the side of a cube whose people would be as spread out as the patch's.
        crowding: the density among which a member lives, for each unit of population in the patch.
    """

    def __init__(self, lattice: Discretisation, members: Sequence[Array]) -> None:
        self.domain = domain = lattice.domain
        self.count = len(members)
        self.of_node = np.empty(len(domain.nodes), int)
        for patch, nodes in enumerate(members):
            self.of_node[nodes] = patch
        node_people = people_at_nodes(lattice)
        self.people = self.sums(node_people)
        shares = node_people / self.people[self.of_node]
        self.averaging = sparse.csr_array((shares, (self.of_node, np.arange(len(shares)))))
        self.volumes = self.sums(domain.weights)
        self.centres = self.averaging @ domain.nodes
        squared_offsets = np.square(domain.nodes - self.centres[self.of_node]).mean(axis=1)
        self.sides = np.sqrt(12 * (self.averaging @ squared_offsets))
        self.crowding = self.averaging @ (shares / domain.weights)
        self.samples = self._samples(members, node_people)
        self.mean_of = lru_cache(256)(lambda field: self.averaging @ lattice.values(field))

    def sums(self, nodal: Array) -> Array:
        return np.bincount(self.of_node, nodal, self.count)

    def in_region(self, name: str) -> Array:
        """Whether each patch lies in a region."""
        return self.share_in_region(name) > 0.5

    def share_in_region(self, name: str) -> Array:
        """The share of each patch's people who live in a region."""
        return self.averaging @ np.isin(self.domain.node_cells, self.domain.regions[name])

    def table(self, field: Field, times: Array) -> Array:
        """The mean of a field over each patch's people, as (time, patch)."""
        if not field.in_time:
            return np.broadcast_to(self.mean_of(field), (len(times), self.count))
        if not field.in_space:
            values = field(np.zeros((len(times), len(field.axes))), times)
            return np.broadcast_to(values[:, None], (len(times), self.count))
        nodes = np.tile(self.samples.nodes, len(times))
        moments = times.repeat(len(self.samples.nodes))
        values = field(self.domain.sample_points[nodes], moments, self.domain.node_cells[nodes])
        return (self.samples.averaging @ values.reshape(len(times), -1).T).T

    def offsets(self, targets: Array, sources: Array) -> Array:
        """Vectors from sources to targets, the short way along periodic axes. Their last axis is that of space."""
        offsets = targets - sources
        for axis in np.flatnonzero(self.domain.periodic):
            period = self.domain.lengths[axis]
            offsets[..., axis] -= period * np.rint(offsets[..., axis] / period)
        return offsets

    def distances(self, points: Array) -> Array:
        """Between every two of the points."""
        return np.linalg.norm(self.offsets(points[:, None], points[None]), axis=2)

    def _samples(self, members: Sequence[Array], node_people: Array) -> Samples:
        places = self.domain.nodes
        parts = [part for nodes in members for part in bisected([nodes], places, node_people, _SAMPLES_PER_PATCH)]
        points = np.array([np.average(places[part], axis=0, weights=node_people[part]) for part in parts])
        nearest = [
            part[np.square(places[part] - point).sum(axis=1).argmin()]
            for part, point in zip(parts, points, strict=True)
        ]
        patches = self.of_node[nearest]
        shares = np.array([node_people[part].sum() for part in parts]) / self.people[patches]
        volumes = np.array([self.domain.weights[part].sum() for part in parts])
        return Samples(points, np.array(nearest), volumes, sparse.csr_array((shares, (patches, np.arange(len(parts))))))


def people_at_nodes(lattice: Discretisation) -> Array:
    """Each node's share of the population, and a trace more so that means over empty land are defined."""
    domain = lattice.domain
    return (np.maximum(lattice.given.sum(axis=0), 0) + 1e-9 / domain.measure) * domain.weights


def bisected(
    parts: Sequence[Array],
    places: Array,
    people: Array,
    most: int,
    needs_cutting: Callable[[Array, float], bool] = lambda nodes, side: True,
) -> list[Array]:
    """Sets of nodes, cut until there are `most`: recursive inertial bisection (Simon).

    The next to be cut is the one whose people lie furthest from its centre in all. `needs_cutting` is given a set and
    its side, as `Patches` defines that.
    """
    finished = []
    waiting: list[tuple[float, int, Array, Array]] = []

    def add(nodes: Array) -> None:
        offsets = places[nodes] - np.average(places[nodes], axis=0, weights=people[nodes])
        inertia = (offsets.T * people[nodes]) @ offsets
        # A square has no principal axis. Rounding, and a slight preference for x, make it be cut along a side.
        shape = np.round(inertia / (inertia.trace() or 1), 3) + np.diag(1e-2 / np.arange(1, len(inertia) + 1))
        along = offsets @ np.linalg.eigh(shape)[1][:, -1]
        beyond = along > 1e-9 * np.ptp(along)
        side = np.sqrt(12 * inertia.trace() / len(inertia) / people[nodes].sum())
        if beyond.any() and not beyond.all() and needs_cutting(nodes, side):
            heapq.heappush(waiting, (-inertia.trace(), int(nodes[0]), nodes, beyond))
        else:
            finished.append(nodes)

    for nodes in parts:
        add(nodes)
    while waiting and len(finished) + len(waiting) < most:
        _, _, nodes, beyond = heapq.heappop(waiting)
        add(nodes[beyond])
        add(nodes[~beyond])
    return sorted([*finished, *(nodes for _, _, nodes, _ in waiting)], key=lambda nodes: nodes[0])
