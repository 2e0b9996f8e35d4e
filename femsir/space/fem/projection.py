"""Putting a function on the mesh.

Where the mesh resolves the function its nodal values are taken, which keeps the elements' order. Elsewhere
each cell's mass is shared among its nodes, within the range that the function has in that cell. So the
integral is kept and nothing becomes negative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import lattice
from femsir.space.fem.quadrature import Boxes, Function, in_cells, moments, partition


class Sampling(NamedTuple):
    """A fixed way to put functions on the mesh: their nodal values are ``matrix @ f(points)``."""

    points: Array
    matrix: sparse.csr_array


def project(domain: Domain, function: Function, resolved: tuple[Boxes, Array] | None = None) -> Array:
    """Nodal values with the function's integral and sign. `resolved` is its `partition`, if already made."""
    cells = len(domain.volumes)
    if getattr(function, "by_cell", False):
        return domain.gather(in_cells(function, domain.origins[:, None], np.arange(cells))) / domain.weights
    boxes, rough = resolved or partition(domain, function)
    mean = np.bincount(boxes.cell, boxes.mass, cells) / domain.volumes
    least, most = np.full(cells, np.inf), np.full(cells, -np.inf)
    np.minimum.at(least, boxes.cell, boxes.least)
    np.maximum.at(most, boxes.cell, boxes.most)

    values = in_cells(function, _inner_nodes(domain), np.arange(cells))
    defect = mean - values @ domain.element.weights
    spread = _nearby_maximum(domain, most) + _nearby_maximum(domain, -least)
    noise = 1e-10 * max(most.max(), -least.min())
    rough = rough | (np.abs(defect) > (0.1 if domain.order == 1 else 0.02) * spread + noise)
    if abs((defect * ~rough) @ domain.volumes) > 0.01 * (np.abs(mean) @ domain.volumes):
        rough[:] = True

    if rough.any():
        shares = moments(domain, function, boxes.take(rough[boxes.cell]))[rough]
        shares /= domain.volumes[rough, None] * domain.element.weights
        values[rough] = _limited(shares, mean[rough, None], least[rough, None], most[rough, None])
    nodal = domain.gather(values) / domain.weights
    size = domain.weights @ np.abs(nodal)
    if size > 0:
        nodal += np.abs(nodal) * (boxes.mass.sum() - domain.weights @ nodal) / size
    return nodal


def sampling(domain: Domain, examples: Sequence[Function]) -> Sampling:
    """A cheap stand-in for `project`, for a function that changes in time and looks like the examples.

    It takes nodal values, and the cell's mean in the cells where an example is rough.
    """
    rough = np.any([partition(domain, example)[1] for example in examples], axis=0)
    cuts = (64, 12, 5)[domain.dimension - 1]
    # The points are off the middles of their sub-boxes, so that none lies on a natural place for a jump.
    cube = lattice(*[(np.arange(cuts) + 0.5 + 1e-4 * np.sqrt(a + 2)) / cuts for a in range(domain.dimension)])
    reference, density = domain.element.from_cube(cube)
    shares = domain.element.weights * domain.volumes[:, None] / domain.weights[domain.cell_nodes]

    def to_nodes(cells: Array, columns: Array) -> sparse.csr_array:
        entries = (shares[cells].ravel(), (domain.cell_nodes[cells].ravel(), columns))
        return sparse.csr_array(entries, shape=(len(domain.nodes), columns.max(initial=-1) + 1))

    # Cells share a sample at a common node unless an example jumps there, as it may on a mesh line.
    inner = _inner_nodes(domain)[~rough].reshape(-1, domain.dimension)
    nodes = domain.cell_nodes[~rough].ravel()
    apart = np.zeros(len(nodes), bool)
    for example in examples:
        at_nodes = example(domain.nodes)
        apart |= np.abs(example(inner) - at_nodes[nodes]) > 1e-6 * np.abs(at_nodes).max()
    labels = np.where(apart, len(domain.nodes) + np.arange(len(nodes)), nodes)
    used, columns = np.unique(labels, return_inverse=True)
    smooth_part = to_nodes(~rough, columns)

    count = np.count_nonzero(rough)
    means = sparse.kron(sparse.eye_array(count), (density / density.sum())[None])
    rough_part = to_nodes(rough, np.repeat(np.arange(count), len(domain.element.weights))) @ means
    inside = domain.place(np.flatnonzero(rough), reference).reshape(-1, domain.dimension)
    points = np.concatenate([np.concatenate([domain.nodes, inner])[used], inside])
    return Sampling(points, sparse.hstack([smooth_part, rough_part], format="csr"))


def _inner_nodes(domain: Domain) -> Array:
    """Each cell's nodes, a hair inside it, so that a jump on a mesh line is seen from the cell's own side."""
    points = domain.element.points
    return domain.place(np.arange(len(domain.volumes)), points + 1e-9 * (points.mean(axis=0) - points))


def _nearby_maximum(domain: Domain, values: Array) -> Array:
    """The largest value among each cell and those that touch it."""
    at_nodes = np.full(len(domain.nodes), -np.inf)
    np.maximum.at(at_nodes, domain.cell_nodes.ravel(), np.repeat(values, domain.cell_nodes.shape[1]))
    return at_nodes[domain.cell_nodes].max(axis=1)


def _limited(values: Array, mean: Array, least: Array, most: Array) -> Array:
    """Each row drawn towards its mean just far enough to lie between `least` and `most`."""
    excess = values - mean
    room = np.where(excess > 0, most, least) - mean
    allowed = np.divide(room, excess, out=np.ones_like(excess), where=np.abs(excess) > np.abs(room))
    return np.clip(mean + np.abs(allowed).min(axis=1, keepdims=True) * excess, least, most)
