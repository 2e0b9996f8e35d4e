"""Triangulating polygons so that no edge weight is negative.

The inside is a lattice of equilateral triangles. Along the borders, a constrained Delaunay triangulation is refined
(Ruppert) by the CDT library, and `mending` removes the obtuse angles that remain.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pythoncdt as cdt
import shapely
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError, number, positive, shown, warn, whole
from femsir.space.domains.domain import Domain
from femsir.space.domains.mesh import Circle
from femsir.space.domains.simplices import Simplices
from femsir.space.domains.sizes import check_size, checked_order, nodes_per_vertex
from femsir.space.meshing.borders import divided, longer_side, side_lengths, sides_of
from femsir.space.meshing.mending import mended

_ROW_HEIGHT = 3**0.5 / 2  # of equilateral triangles of side 1
# The smallest angles to refine to, in degrees. On a map of districts, with all its short sides, the larger one
# would take half as many vertices again.
_ANGLE = 25
_ANGLE_AMONG_DISTRICTS = 20


class Zone(NamedTuple):
    """A shapely polygon, and the spacing wanted in it."""

    shape: Any
    spacing: float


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

    Example:
        >>> import femsir as fs
        >>> round(fs.disc(radius=1, spacing=0.1).measure, 2)
        3.14
    """
    if not isinstance(centre, list | tuple | np.ndarray) or len(centre) != 2:
        raise InputError(f"centre must be two numbers, such as [0, 0], not {shown(centre)}.")
    middle = np.array([number("centre", value) for value in centre])
    radius = positive("radius", radius)
    order = checked_order(order)
    spacing = chosen_spacing(spacing, cells, 2 * radius, np.pi * radius**2, order)
    sides = max(12, int(np.ceil(2 * np.pi * radius / spacing)))
    return _regular_polygon(Circle(middle, radius), radius, sides, spacing, order)


def disc_of_true_area(circle: Circle, spacing: float, order: int) -> Domain:
    """A polygon that has the disc's area. An inscribed one would make every density too high, by O(spacing²)."""
    sides = max(24, int(np.ceil(2 * np.pi * circle.radius / spacing)))
    angle = 2 * np.pi / sides
    return _regular_polygon(circle, circle.radius * np.sqrt(angle / np.sin(angle)), sides, spacing, order)


def _regular_polygon(circle: Circle, corner_distance: float, sides: int, spacing: float, order: int) -> Domain:
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    rim = circle.centre + corner_distance * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    domain = triangulate(shapely.Polygon(rim), spacing, order)
    domain.circle = circle
    return domain


def chosen_spacing(spacing: Any, cells: Any, span: float, area: float, order: int) -> float:
    """The spacing asked for, directly or as cells across `span`, if the mesh will not be too large."""
    if (spacing is None) == (cells is None):
        raise InputError(f"give either spacing or cells, such as spacing = {span / 50:.2g}.")
    size = positive("spacing", spacing) if cells is None else span / whole("cells", cells)
    check_size(nodes_per_vertex(2, order) * area / _ROW_HEIGHT / size / size)
    return size


def triangulate(shape: Any, spacing: float, order: int) -> Simplices:
    """The domain that fills a shapely polygon or multipolygon."""
    vertices, cells, _ = triangles(np.array([shape]), spacing, order)
    return Simplices(vertices, cells, order)


def triangles(tiles: Array, spacing: float, order: int, finer: Sequence[Zone] = ()) -> tuple[Array, Array, Array]:
    """Vertices, cells, and the tile of each cell. The tiles are a coverage, as `borders` makes."""
    polygons, tile_of = shapely.get_parts(tiles, return_index=True)
    is_present = ~shapely.is_empty(polygons)
    polygons, tile_of = polygons[is_present], tile_of[is_present]
    zones = _graded(finer, spacing)
    sides, _ = sides_of(shapely.get_rings(polygons))
    _check_size(polygons, zones, spacing, len(sides), order)

    sides = _short_sides(sides, zones, spacing)
    # As complex numbers, points sort by x and then y, and much faster than as rows.
    border, ends = np.unique(sides[..., 0] + 1j * sides[..., 1], return_inverse=True)
    points = np.concatenate([np.stack([border.real, border.imag], axis=1), *_inner_points(polygons, zones, spacing)])
    sides = ends.reshape(-1, 2)
    shortest = (zones[0].spacing if zones else spacing) / 100
    if len(tiles) == 1:  # its numbering stays the mesher's, which users' arrays of nodal values rely on
        vertices, cells = _refined_delaunay(points, sides, _ANGLE, shortest, bool(zones))
    else:
        # However coarse the mesh, refinement must reach the shortest sides that snapping has left.
        shortest = min(shortest, 5e-5 * longer_side(tiles))
        vertices, cells = _renumbered(*_refined_delaunay(points, sides, _ANGLE_AMONG_DISTRICTS, shortest, bool(zones)))

    # Refinement stops at very short edges, and may leave an obtuse angle facing one.
    polygon_of = _polygon_of(polygons, vertices[cells].mean(axis=1))
    mesh = mended(vertices, cells, polygon_of, each_side=True)
    return mesh.vertices, mesh.cells, tile_of[polygon_of[mesh.parents]]


def _graded(finer: Sequence[Zone], spacing: float) -> list[Zone]:
    """The zones, with belts around them in which the spacing doubles until it is the mesh's own. Finest first."""
    zones = []
    for zone in finer:
        while zone.spacing < spacing / 1.01:
            zones.append(zone)
            zone = Zone(zone.shape.buffer(6 * zone.spacing), 2 * zone.spacing)
    return sorted(zones, key=lambda zone: zone.spacing)


def _check_size(polygons: Array, zones: Sequence[Zone], spacing: float, corners: int, order: int) -> None:
    def vertices_in(parts: Array, size: float) -> float:
        return float(shapely.area(parts).sum() / _ROW_HEIGHT / size + shapely.length(parts).sum() / 2) / size

    wanted = vertices_in(polygons, spacing)
    wanted += sum(vertices_in(shapely.intersection(polygons, zone.shape), zone.spacing) for zone in zones)
    check_size((wanted + corners) * nodes_per_vertex(2, order))
    if corners > max(10 * wanted, 100_000):
        warn(
            f"the borders have {corners:,} corners, where the spacing needs about {wanted:,.0f} vertices, so the mesh "
            f"will be large and slow. simplify = {spacing / 10:.1g} drops their finest details."
        )


def _short_sides(sides: Array, zones: Sequence[Zone], spacing: float) -> Array:
    """The sides, cut so that none is longer than the spacing at its place."""

    def parts_needed(size: float) -> Array:
        return np.ceil(side_lengths(sides) / size * (1 - 1e-12))

    sides = divided(sides, parts_needed(spacing))
    for zone in reversed(zones):
        shapely.prepare(zone.shape)
        in_zone = shapely.intersects(zone.shape, shapely.linestrings(sides))
        sides = divided(sides, np.where(in_zone, parts_needed(zone.spacing), 1))
    return sides


def _inner_points(polygons: Array, zones: Sequence[Zone], spacing: float) -> list[Array]:
    """Lattices that fill the polygons, each zone with its own, and keep clear of the borders and of each other."""
    lattices: list[Array] = []
    filled = shapely.Polygon()

    def fill(parts: Array, size: float) -> None:
        # A border's finest details do not matter to its distance from the lattice, and make buffering slow.
        inside = shapely.buffer(shapely.simplify(parts, size / 100), -0.6 * size)
        if not filled.is_empty:
            inside = shapely.difference(inside, filled.buffer(size / 4))
        lattices.extend(_lattice_in(part, size) for part in shapely.get_parts(inside) if not part.is_empty)

    for zone in zones:
        widened = zone.shape.buffer(zone.spacing)
        fill(shapely.intersection(polygons, widened), zone.spacing)
        filled = filled | widened
    fill(polygons, spacing)
    return lattices


def _refined_delaunay(points: Array, sides: Array, angle: float, shortest: float, graded: bool) -> tuple[Array, Array]:
    """The vertices and triangles inside the sides, with none below the `angle` down to the `shortest` edge.

    A side, which is a pair of the points' numbers, has triangles on both sides of it if it is given twice.
    """
    mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0)
    mesher.insert_vertices(points)
    mesher.insert_edges(np.ascontiguousarray(sides, dtype=np.uintc))
    outside = mesher.collect_outer_triangles_and_holes()
    most_added = 50 * len(sides) + 1000 + (len(points) if graded else 0)
    mesher.refine_triangles(most_added, cdt.RefinementCriterion.SMALLEST_ANGLE, np.radians(angle), outside, shortest)
    mesher.finalize_triangulation(outside)

    vertices = mesher.vertices_array()
    cells = mesher.triangles_array()["vertices"]
    is_used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    return np.stack([vertices["x"], vertices["y"]], axis=1)[is_used], (is_used.cumsum() - 1)[cells]


def _renumbered(vertices: Array, cells: Array) -> tuple[Array, Array]:
    """The mesh in the order of a k-d tree's leaves, so that what is near in space is near in memory."""
    order = KDTree(vertices, leafsize=8, compact_nodes=False).indices
    new_number = np.empty(len(order), int)
    new_number[order] = np.arange(len(order))
    cells = new_number[cells]
    return vertices[order], cells[np.argsort(cells.min(axis=1), kind="stable")]


def _lattice_in(polygon: Any, spacing: float) -> Array:
    """The points of a hexagonal lattice that lie in a polygon, found row by row so that a thin one costs little.

    In the lattice's units, rows are at whole y, and points at whole x in even rows and halfway between in odd ones.
    """
    sides, _ = sides_of(shapely.get_rings(polygon))
    sides = sides / [spacing, spacing * _ROW_HEIGHT]
    lowest, highest = np.sort(sides[..., 1], axis=1).T
    side, rows = _ranges(np.ceil(lowest), np.ceil(highest))
    start = sides[side, 0]
    step = sides[side, 1] - start
    crossings = start[:, 0] + step[:, 0] * (rows - start[:, 1]) / step[:, 1] - rows % 2 / 2

    # Along each row, the crossings take turns to enter the polygon and to leave it.
    ranked = np.lexsort([crossings, rows])
    entries, exits = np.ceil(crossings[ranked]).reshape(-1, 2).T
    stretch, columns = _ranges(entries, exits)
    rows = rows[ranked][::2][stretch]
    return spacing * np.stack([columns + rows % 2 / 2, rows * _ROW_HEIGHT], axis=1)


def _ranges(first: Array, beyond: Array) -> tuple[Array, Array]:
    """The whole numbers of several ranges, end to end: the range that each is in, and the number."""
    counts = (beyond - first).astype(int)
    which = np.repeat(np.arange(len(counts)), counts)
    offsets = first - (counts.cumsum() - counts)
    return which, np.arange(len(which)) + offsets[which]


def _polygon_of(polygons: Array, points: Array) -> Array:
    """The polygon that holds each point, or else the nearest."""
    if len(polygons) == 1:
        return np.zeros(len(points), int)
    found = np.full(len(points), -1)
    lower, upper = np.split(shapely.bounds(polygons), 2, axis=1)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    for index, polygon in enumerate(polygons):
        half_size = (upper[index] - lower[index]).max() / 2
        near = np.array(tree.query_ball_point((lower[index] + upper[index]) / 2, half_size, p=np.inf), dtype=int)
        near = near[found[near] < 0]
        found[near[shapely.contains_xy(polygon, points[near])]] = index
    if (lost := found < 0).any():
        found[lost] = shapely.STRtree(polygons).nearest(shapely.points(points[lost]))
    return found
