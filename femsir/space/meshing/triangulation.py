"""Triangulating polygons so that no edge weight is negative."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, number, positive, shown, whole
from femsir.space.domains.domain import Domain, check_size, checked_order, nodes_per_vertex
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing.borders import divided
from femsir.space.meshing.mending import mended

_ROW_HEIGHT = 3**0.5 / 2

# A shapely polygon, and the spacing wanted in it.
Zone = tuple[Any, float]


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
        order: of the elements, 1 to 5.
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
    check_size(nodes_per_vertex(2, order) * area / _ROW_HEIGHT / size / size)
    return size


def triangulate(faces: Any, spacing: float, order: int) -> Simplices:
    """The domain of `triangles`."""
    return Simplices(*triangles(faces, spacing, order)[:2], order)


def triangles(faces: Any, spacing: float, order: int, finer: Sequence[Zone] = ()) -> tuple[Array, Array, Array]:
    """Vertices, cells and each cell's face: equilateral inside, by Delaunay refinement along the faces' borders.

    The faces are valid shapely polygons. Those that touch must have the same vertices there.
    """
    faces = shapely.get_parts(faces)
    zones = [*_graded(finer, spacing), (shapely.envelope(shapely.GeometryCollection(list(faces))), spacing)]
    corners, ring = shapely.get_coordinates(shapely.get_rings(faces), return_index=True)
    sides = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
    _check_size(faces, zones, len(sides), order)
    for zone, size in reversed(zones):
        counts = np.ceil(np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1) / size * (1 - 1e-12))
        if size < spacing:
            shapely.prepare(zone)
            counts = np.where(shapely.intersects(zone, shapely.linestrings(sides)), counts, 1)
        sides = divided(sides, counts)
    border, index = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)

    seeds, taken = [border], shapely.Polygon()
    for zone, size in zones:
        inner = shapely.buffer(
            faces if size == spacing else shapely.intersection(faces, zone.buffer(size)), -0.6 * size
        )
        seeds += [
            _lattice_in(part, size) for part in shapely.get_parts(shapely.difference(inner, taken.buffer(size / 4)))
        ]
        taken = taken | zone.buffer(size)
    vertices, cells = _delaunay(np.concatenate(seeds), index.reshape(-1, 2), zones[0][1] / 100, bool(finer))

    # Refinement stops at very short edges, and may leave an obtuse angle facing one. A border between two faces
    # gives way if splitting it does not help.
    face = _face_of(faces, vertices[cells].mean(axis=1))
    vertices, cells, parents, _ = mended(vertices, cells, face)
    face = face[parents]
    if len(faces) > 1:
        vertices, cells, parents, _ = mended(vertices, cells, np.zeros(len(cells)))
        face = face[parents]
    return vertices, cells, face


def _graded(finer: Sequence[Zone], spacing: float) -> list[Zone]:
    """The zones, with belts around them in which the spacing doubles until it is the mesh's own. Finest first."""
    zones = []
    for zone, size in finer:
        while size < spacing / 1.01:
            zones.append((zone, size))
            zone, size = zone.buffer(6 * size), 2 * size
    return sorted(zones, key=lambda zone: zone[1])


def _check_size(faces: Array, zones: Sequence[Zone], corners: int, order: int) -> None:
    vertices = float(corners)
    for zone, size in zones:
        parts = faces if zone is zones[-1][0] else shapely.intersection(faces, zone)
        vertices += float(shapely.area(parts).sum() / _ROW_HEIGHT / size + shapely.length(parts).sum() / 2) / size
    check_size(vertices * nodes_per_vertex(2, order))


def _delaunay(points: Array, sides: Array, shortest: float, graded: bool) -> tuple[Array, Array]:
    """The vertices and triangles inside the sides, refined to 25° down to the `shortest` edge.

    A side that is given twice has triangles on both sides of it.
    """
    mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0)
    mesher.insert_vertices(points)
    mesher.insert_edges(np.ascontiguousarray(sides, dtype=np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    budget = 50 * len(sides) + 1000 + graded * len(points)
    mesher.refine_triangles(budget, cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(25), outside, shortest)
    mesher.finalize_triangulation(outside)

    vertices = mesher.vertices_array()
    used, cells = np.unique(mesher.triangles_array()["vertices"], return_inverse=True)
    return np.stack([vertices["x"], vertices["y"]], axis=1)[used], cells.reshape(-1, 3)


def _lattice_in(polygon: Any, spacing: float) -> Array:
    """The points of a hexagonal lattice that lie in a polygon, found row by row so that a thin one costs little."""
    corners, ring = shapely.get_coordinates(shapely.get_rings(polygon), return_index=True)
    if len(corners) == 0:
        return corners
    corners = corners / [spacing, spacing * _ROW_HEIGHT]
    start, end = corners[:-1][ring[:-1] == ring[1:]], corners[1:][ring[:-1] == ring[1:]]
    side, rows = _ranges(*np.ceil(np.sort([start[:, 1], end[:, 1]], axis=0)))
    start, step = start[side], (end - start)[side]
    crossings = start[:, 0] + step[:, 0] * (rows - start[:, 1]) / step[:, 1] - rows % 2 / 2
    ranked = np.lexsort([crossings, rows])
    span, columns = _ranges(*np.ceil(crossings[ranked].reshape(-1, 2).T))
    rows = rows[ranked][::2][span]
    return spacing * np.stack([columns + rows % 2 / 2, rows * _ROW_HEIGHT], axis=1)


def _ranges(first: Array, beyond: Array) -> tuple[Array, Array]:
    """The whole numbers of several ranges, end to end, after the range that each is in."""
    counts = (beyond - first).astype(int)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (first - counts.cumsum() + counts)[which]


def _face_of(faces: Array, points: Array) -> Array:
    found, ranked = np.full(len(points), -1 if len(faces) > 1 else 0), np.argsort(points[:, 0])
    spans = np.searchsorted(points[ranked, 0], shapely.bounds(faces)[:, ::2])
    for k, (face, (first, last)) in enumerate(zip(faces, spans, strict=True)):
        open_ = ranked[first:last][found[ranked[first:last]] < 0]
        found[open_[shapely.contains_xy(face, points[open_])]] = k
    if (lost := found < 0).any():
        found[lost] = shapely.STRtree(faces).nearest(shapely.points(points[lost]))
    return found
