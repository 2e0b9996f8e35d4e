"""Putting a function on the mesh.

Where the mesh resolves the function its nodal values are taken, which keeps the elements' order. Elsewhere each cell's
mass is shared among its nodes by a lumped L² projection, limited to the range that the function has in that cell (the
scaling limiter of Zhang and Shu). So the integral over each region is kept, and nothing becomes negative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.fem.elements import Element, cartesian_product
from femsir.space.fem.quadrature import Boxes, Function, in_cells, moments, partition

_HAIR = 1e-9  # the share of the way to a cell's centre that takes a node off its sides
_LARGEST_CORRECTION = 0.01  # of a zone's mass; nodal values that miss it by more are not trusted
_ASCENTS = 100
_SAMPLES_PER_AXIS = {1: 64, 2: 12, 3: 5}  # by dimension, for the mean over a rough cell


class Sampling(NamedTuple):
    """A fixed way to put functions on the mesh: their nodal values are ``matrix @ f(points)``."""

    points: Array
    matrix: sparse.csr_array


def project(domain: Domain, function: Function, resolved: tuple[Boxes, Array] | None = None) -> Array:
    """Nodal values with the function's sign, and with its integral over each region.

    Args:
        resolved: the function's `partition`, if it is already made.
    """
    cells = np.arange(len(domain.volumes))
    if getattr(function, "by_cell", False):
        return domain.gather(in_cells(function, domain.origins[:, None], cells)) / domain.weights

    boxes, rough = resolved or partition(domain, function)
    masses = np.bincount(boxes.cell, boxes.mass, len(cells))
    means = masses / domain.volumes
    least, most = _ranges(boxes, len(cells))

    values = in_cells(function, _inner_nodes(domain), cells)  # (cell, local node)
    rough = _misrepresented(domain, values, means, least, most, rough)
    if rough.any():
        lumped = moments(domain, function, boxes.take(rough[boxes.cell]))[rough]
        lumped /= domain.volumes[rough, None] * domain.element.weights
        bounds = (least[rough, None], most[rough, None])
        if domain.order > 2:
            lumped = _nearest_within(domain.element, lumped, *bounds)
        values[rough] = _limited(lumped, means[rough, None], *bounds)
    return _with_masses(domain, domain.gather(values) / domain.weights, masses)


def _ranges(boxes: Boxes, cell_count: int) -> tuple[Array, Array]:
    """The least and the largest sample in each cell."""
    least = np.full(cell_count, np.inf)
    np.minimum.at(least, boxes.cell, boxes.least)
    most = np.full(cell_count, -np.inf)
    np.maximum.at(most, boxes.cell, boxes.most)
    return least, most


def _inner_nodes(domain: Domain) -> Array:
    """Each cell's nodes, a hair inside it, so that a jump on a mesh line is seen from the cell's own side."""
    return domain.place(np.arange(len(domain.volumes)), domain.element.inner_points(_HAIR))


def _misrepresented(domain: Domain, values: Array, means: Array, least: Array, most: Array, rough: Array) -> Array:
    """The `rough` cells, and those whose nodal `values` are too far from having the cell's mean."""
    defects = means - values @ domain.element.weights
    nearby_range = _nearby_maximum(domain, most) + _nearby_maximum(domain, -least)
    allowed_share = 0.1 if domain.order == 1 else 0.02
    noise = 1e-10 * max(most.max(), -least.min())
    rough = rough | (np.abs(defects) > allowed_share * nearby_range + noise)

    zone_defects = np.bincount(domain.zones, np.where(rough, 0, defects) * domain.volumes)
    zone_sizes = np.bincount(domain.zones, np.abs(means) * domain.volumes)
    is_zone_off = np.abs(zone_defects) > _LARGEST_CORRECTION * zone_sizes
    return rough | is_zone_off[domain.zones]


def _nearby_maximum(domain: Domain, values: Array) -> Array:
    """The largest value among each cell and those that share a node with it."""
    at_nodes = np.full(len(domain.nodes), -np.inf)
    np.maximum.at(at_nodes, domain.cell_nodes.ravel(), np.repeat(values, domain.cell_nodes.shape[1]))
    return at_nodes[domain.cell_nodes].max(axis=1)


def _limited(values: Array, means: Array, least: Array, most: Array) -> Array:
    """Each row drawn towards its mean just far enough to lie between `least` and `most`."""
    excess = values - means
    room = np.where(excess > 0, most, least) - means
    allowed = np.divide(room, excess, out=np.ones_like(excess), where=np.abs(excess) > np.abs(room))
    kept_share = np.abs(allowed).min(axis=1, keepdims=True)
    return np.clip(means + kept_share * excess, least, most)


def _nearest_within(element: Element, values: Array, least: Array, most: Array) -> Array:
    """The values, as (cell, local node), moved between the bounds with their mass and nearly their centre and spread.

    At a high order a jump rings all through its cell, and `_limited` alone would leave little but the cell's mean.
    This clips the values plus a quadratic, whose coefficients are Lagrange multipliers found by gradient ascent.
    """
    powers = cartesian_product(*element.dimension * [range(3)])
    monomials = (element.points[:, None] ** powers[powers.sum(axis=1) <= 2]).prod(axis=2)  # (local node, monomial)
    roots = np.sqrt(element.weights)[:, None]
    quadratics = np.linalg.qr(roots * monomials)[0] / roots  # orthonormal in the cell
    shifted = values.copy()
    for _ in range(_ASCENTS):
        lost_moments = (values - np.clip(shifted, least, most)) @ (roots**2 * quadratics)
        shifted += lost_moments @ quadratics.T
    clipped = np.clip(shifted, least, most)
    lost = ((values - clipped) @ element.weights)[:, None]
    room = np.where(lost > 0, most - clipped, clipped - least)
    return clipped + lost * room / (room @ element.weights + 1e-300)[:, None]


def _with_masses(domain: Domain, nodal: Array, cell_masses: Array) -> Array:
    """The values, changed in proportion to their sizes so that each zone has the mass of its cells."""
    node_zones = domain.zones[domain.node_cells]
    missing = np.bincount(domain.zones, cell_masses) - np.bincount(node_zones, domain.weights * nodal)
    sizes = np.bincount(node_zones, domain.weights * np.abs(nodal))
    corrections = np.divide(missing, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return nodal + np.abs(nodal) * corrections[node_zones]


def sampling(domain: Domain, examples: Sequence[Function]) -> Sampling:
    """A cheap stand-in for `project`, for a function that changes in time and looks like the examples.

    It takes nodal values, and the cell's mean in the cells where an example is rough.
    """
    rough = np.any([partition(domain, example)[1] for example in examples], axis=0)
    at_nodes = _sampling_at_nodes(domain, examples, ~rough)
    of_means = _sampling_of_means(domain, rough)
    points = np.concatenate([at_nodes.points, of_means.points])
    return Sampling(points, sparse.hstack([at_nodes.matrix, of_means.matrix], format="csr"))


def _sampling_at_nodes(domain: Domain, examples: Sequence[Function], cells: Array) -> Sampling:
    """Cells share a sample at a common node unless an example jumps there, as it may on a mesh line."""
    own_points = _inner_nodes(domain)[cells].reshape(-1, domain.dimension)
    nodes = domain.cell_nodes[cells].ravel()
    jumps = np.zeros(len(nodes), bool)
    for example in examples:
        shared_values = example(domain.sample_points)
        jumps |= np.abs(example(own_points) - shared_values[nodes]) > 1e-6 * np.abs(shared_values).max()
    candidates = np.concatenate([domain.sample_points, own_points])
    chosen = np.where(jumps, len(domain.nodes) + np.arange(len(nodes)), nodes)
    used, columns = np.unique(chosen, return_inverse=True)
    return Sampling(candidates[used], _to_nodes(domain, cells, columns))


def _sampling_of_means(domain: Domain, cells: Array) -> Sampling:
    """The midpoint rule in each cell, whose result all the cell's nodes take."""
    per_axis = _SAMPLES_PER_AXIS[domain.dimension]
    # The points are off the middles of their sub-boxes, so that none lies on a natural place for a jump.
    offsets = [0.5 + 1e-4 * np.sqrt(axis + 2) for axis in range(domain.dimension)]
    cube = cartesian_product(*[(np.arange(per_axis) + offset) / per_axis for offset in offsets])
    reference, jacobians = domain.element.from_cube(cube)
    points = domain.place(np.flatnonzero(cells), reference).reshape(-1, domain.dimension)

    count = np.count_nonzero(cells)
    means = sparse.kron(sparse.eye_array(count), (jacobians / jacobians.sum())[None])  # (cell, point)
    columns = np.repeat(np.arange(count), len(domain.element.weights))
    return Sampling(points, _to_nodes(domain, cells, columns) @ means)


def _to_nodes(domain: Domain, cells: Array, columns: Array) -> sparse.csr_array:
    """The matrix that averages samples onto the nodes. `columns` has the sample for each node of each of the cells."""
    nodes = domain.cell_nodes[cells]
    shares = domain.element.weights * domain.volumes[cells, None] / domain.weights[nodes]
    shape = (len(domain.nodes), columns.max(initial=-1) + 1)
    return sparse.csr_array((shares.ravel(), (nodes.ravel(), columns)), shape=shape)
