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


def triangulate(
    region: Any, spacing: float, order: int, map_projection: "MapProjection | None" = None
) -> Simplices:
    """Mesh valid shapely polygons: equilateral triangles inside, Delaunay refinement along the outline."""
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(region, spacing)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    border, index = np.unique(corners, axis=0, return_inverse=True)
    sides = np.stack([index[:-1], index[1:]], axis=1)[(ring[:-1] == ring[1:]) & (index[:-1] != index[1:])]

    mesher = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    mesher.insert_vertices(np.concatenate([border, _interior(region, spacing)]))
    mesher.insert_edges(np.ascontiguousarray(sides, dtype=np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    budget = 50 * len(border) + 1000
    mesher.refine_triangles(
        budget, cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(25), outside, spacing / 100
    )
    mesher.finalize_triangulation(outside)

    vertices = mesher.vertices_array()
    used, cells = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    points = np.stack([vertices["x"], vertices["y"]], axis=1)[used]
    return Simplices(points, cells.reshape(-1, 3), order, map_projection)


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
