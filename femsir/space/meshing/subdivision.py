"""Cutting every cell of a mesh into equal smaller ones. The shape, the regions and the data stay exactly as they are.

Simplices are cut by Freudenthal's edgewise subdivision. It is conforming, since cells list their corners in rising
order.
"""

import itertools
from functools import cache

import numpy as np

from femsir.arrays import Array
from femsir.space.domains.domain import Domain
from femsir.space.domains.grid import Grid
from femsir.space.domains.periodic import PeriodicSimplices
from femsir.space.domains.simplices import Simplices
from femsir.space.fem.elements import cartesian_product


def subdivided(domain: Domain, parts: int, order: int) -> Domain:
    """The domain with each edge cut into so many parts, and with elements of this order."""
    if parts == 1:
        return domain if order == domain.order else domain.with_order(order)
    if isinstance(domain, Grid):
        finer, parents = _subdivided_grid(domain, parts, order)
    else:
        assert isinstance(domain, Simplices)
        finer, parents = _subdivided_simplices(domain, parts, order)

    children = np.argsort(parents, kind="stable").reshape(len(domain.volumes), -1)  # (parent, child)
    regions = {name: np.sort(children[cells].ravel()) for name, cells in domain.regions.items()}
    finer = finer.with_regions({} if domain.unsplit is None else regions)
    finer.regions = regions
    finer.cell_data = {name: values[parents] for name, values in domain.cell_data.items()}
    if domain.point_data:
        corners = finer.linear.sample_points
        finer.point_data = {name: domain.linear.interpolate(data, corners) for name, data in domain.point_data.items()}
    return finer


def _subdivided_grid(grid: Grid, parts: int, order: int) -> tuple[Domain, Array]:
    """The finer mesh, and the cell that each of its cells was cut from."""
    finer = Grid(grid.bounds, (parts * grid.cells).tolist(), grid.periodic, order)
    finer.unbounded = grid.unbounded
    return finer, grid.locate(finer.origins + finer.cell_size / 2)[0]


def _subdivided_simplices(mesh: Simplices, parts: int, order: int) -> tuple[Domain, Array]:
    """The finer mesh, and the cell that each of its cells was cut from."""
    blends, pieces = _reference_subdivision(mesh.dimension, parts)
    # A new vertex is the mean of `parts` old ones, with repeats. Their list names it alike in every cell.
    names = mesh.cells[:, blends].reshape(-1, parts)  # (cell · point, part)
    distinct, numbers = np.unique(names, axis=0, return_inverse=True)
    first = mesh.vertices[distinct[:, 0]]
    vertices = first + (mesh.vertices[distinct] - first[:, None]).mean(axis=1)
    cells = numbers.reshape(len(mesh.cells), -1)[:, pieces].reshape(-1, mesh.dimension + 1)
    parents = np.repeat(np.arange(len(mesh.cells)), len(pieces))
    if any(mesh.periodic):
        return PeriodicSimplices(vertices, cells, order, mesh.periodic), parents
    return Simplices(vertices, cells, order, mesh.map_projection), parents


@cache
def _reference_subdivision(dimension: int, parts: int) -> tuple[Array, Array]:
    """The corners that each point is the mean of, as (point, part), and the pieces, as (piece, corner).

    The simplex is taken as parts ≥ x₁ ≥ x₂ ≥ … ≥ 0. Each piece is a path through a unit cube, one axis at a time.
    """
    lattice = cartesian_product(*dimension * [np.arange(parts + 1)])
    points = lattice[(np.diff(lattice, axis=1) <= 0).all(axis=1)]
    number_of = {tuple(point): number for number, point in enumerate(points.tolist())}
    blends = np.sort((points[:, :, None] > np.arange(parts)).sum(axis=1), axis=1)

    pieces = []
    for start, steps in itertools.product(points, itertools.permutations(np.eye(dimension, dtype=int))):
        path = [tuple(corner) for corner in np.cumsum([start, *steps], axis=0).tolist()]
        if all(corner in number_of for corner in path):
            pieces.append([number_of[corner] for corner in path])
    return blends, np.array(pieces)
