"""Triangulating polygons so that no edge weight is negative."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pythoncdt as cdt
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, number, positive, shown, whole
from femsir.space.domain import Domain, check_size, checked_order
from femsir.space.elements import lattice
from femsir.space.simplices import Simplices

if TYPE_CHECKING:
    from femsir.space.geography import MapProjection

_ROW_HEIGHT = 3**0.5 / 2


def disc(
    centre: Sequence[float] = (0.0, 0.0),
    radius: float = 1.0,
    *,
    spacing: float | None = None,
    cells: int | None = None,
    order: int = 2,
) -> Domain:
    """A disc, as triangles that fill an inscribed polygon.

    Args:
        centre: its two coordinates.
        radius: its radius.
        spacing: the length of a triangle's side.
        cells: how many triangle sides span the diameter, in place of `spacing`.
        order: of the elements, 1 or 2.
    """
    if not isinstance(centre, list | tuple | np.ndarray) or len(centre) != 2:
        raise InputError(f"centre must be two numbers, such as [0, 0], not {shown(centre)}.")
    middle = np.array([number("centre", value) for value in centre])
    radius, order = positive("radius", radius), checked_order(order)
    spacing = chosen_spacing(spacing, cells, 2 * radius, np.pi * radius**2, order)
    angles = np.linspace(0, 2 * np.pi, max(12, int(np.ceil(2 * np.pi * radius / spacing))), endpoint=False)
    rim = middle + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return triangulate(shapely.Polygon(rim), spacing, order)


def chosen_spacing(spacing: Any, cells: Any, span: float, area: float, order: int) -> float:
    """The spacing asked for, directly or as cells across `span`, if the mesh will not be too large."""
    if (spacing is None) == (cells is None):
        raise InputError(f"give either spacing or cells, such as spacing = {span / 50:.2g}.")
    size = positive("spacing", spacing) if cells is None else span / whole("cells", cells)
    check_size((1 if order == 1 else 6) * area / _ROW_HEIGHT / size / size)
    return size


def triangulate(region: Any, spacing: float, order: int, map_projection: "MapProjection | None" = None) -> Simplices:
    """Mesh valid shapely polygons: equilateral triangles inside, Delaunay refinement along the outline."""
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(region, spacing)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    border, index = np.unique(corners, axis=0, return_inverse=True)
    sides = np.stack([index[:-1], index[1:]], axis=1)[(ring[:-1] == ring[1:]) & (index[:-1] != index[1:])]

    points = np.concatenate([border, _interior(region, spacing)])
    domain = Simplices(*_delaunay(points, sides, spacing / 100), order, map_projection)

    # Refinement stops at very short edges. A wall that still faces an obtuse angle is split under that corner.
    for _ in range(20):
        cells, corners = np.nonzero(domain.neighbours < 0)
        sides = domain.facets[cells, corners]
        start, end, apex = (domain.vertices[k] for k in (*sides.T, domain.cells[cells, corners]))
        squares = ((end - start) ** 2).sum(axis=1)
        obtuse = ((start - apex) * (end - apex)).sum(axis=1) < -1e-13 * squares
        if not obtuse.any():
            break
        feet = start + (end - start) * (((apex - start) * (end - start)).sum(axis=1) / squares)[:, None]
        added = len(domain.vertices) + np.arange(obtuse.sum())
        halves = [np.stack([ends, added], axis=1) for ends in sides[obtuse].T]
        points, sides = np.concatenate([domain.vertices, feet[obtuse]]), np.concatenate([sides[~obtuse], *halves])
        domain = Simplices(*_delaunay(points, sides), order, map_projection)
    return domain


def _delaunay(points: Array, sides: Array, shortest: float | None = None) -> tuple[Array, Array]:
    """The vertices and triangles inside the sides; refined to 25° down to the `shortest` edge, if it is given."""
    mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0)
    mesher.insert_vertices(points)
    mesher.insert_edges(np.ascontiguousarray(sides, dtype=np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    if shortest is not None:
        budget = 50 * len(sides) + 1000
        mesher.refine_triangles(budget, cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(25), outside, shortest)
    mesher.finalize_triangulation(outside)

    vertices = mesher.vertices_array()
    used, cells = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    return np.stack([vertices["x"], vertices["y"]], axis=1)[used], cells.reshape(-1, 3)


def _interior(region: Any, spacing: float) -> Array:
    """A hexagonal lattice, kept 0.6 spacings away from the outline."""
    seeds = [np.empty((0, 2))]
    for part in shapely.get_parts(region.buffer(-0.6 * spacing)):
        if part.is_empty:
            continue
        left, bottom, right, top = np.array(part.bounds) / spacing
        rows = np.arange(np.floor(bottom / _ROW_HEIGHT), top / _ROW_HEIGHT + 1)
        row, column = lattice(rows, np.arange(np.floor(left) - 1, right + 1)).T
        points = spacing * np.stack([column + row % 2 / 2, row * _ROW_HEIGHT], axis=1)
        seeds.append(points[shapely.contains_xy(part, points)])
    return np.concatenate(seeds)
