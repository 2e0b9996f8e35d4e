"""Cutting cells of any shape into simplices that meet face to face."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.errors import InputError


class Shape(NamedTuple):
    """A kind of cell. Each face of a solid is written as the digits of its corners."""

    dimension: int
    corners: int | None  # None if the number varies
    faces: tuple[str, ...] = ()


# By meshio's names.
SHAPES = {
    "vertex": Shape(0, None),
    "line": Shape(1, 2),
    "polyline": Shape(1, None),
    "triangle": Shape(2, 3),
    "quad": Shape(2, 4),
    "polygon": Shape(2, None),
    "strip": Shape(2, None),
    "tetra": Shape(3, 4),
    "pyramid": Shape(3, 5, ("0123", "014", "124", "234", "304")),
    "wedge": Shape(3, 6, ("012", "345", "0143", "1254", "2035")),
    "hexahedron": Shape(3, 8, ("0123", "4567", "0154", "1265", "2376", "3047")),
}


def cut(kind: str, cells: Array, points: Array) -> tuple[Array, Array]:
    """Simplices that fill the cells, and the cell that each comes from. The points have the cells' dimension."""
    size = cells.shape[1]
    if kind == "polygon" and size > 4:
        return _cut_polygons(cells, points)
    if kind in ("quad", "polygon") and size == 4:
        pieces = _cut_quadrilaterals(cells, points)
    elif SHAPES[kind].faces:
        pieces = _cut_solids(SHAPES[kind].faces, cells, points)
    else:
        corners = SHAPES[kind].dimension + 1
        pieces = np.concatenate([cells[:, k : k + corners] for k in range(size - corners + 1)])
    owners = np.arange(len(pieces)) % len(cells)
    proper = (np.diff(np.sort(pieces, axis=1), axis=1) > 0).all(axis=1)
    return pieces[proper], owners[proper]


def _cut_solids(faces: tuple[str, ...], cells: Array, points: Array) -> Array:
    """Cut each face from its first vertex, and join the pieces to the cell's first.

    Vertices are ranked by their coordinates. That cuts periodic sides alike, and cuts a rectangular box into
    tetrahedra that have no negative edge weight.
    """
    rounded = np.rint((points - points.min(axis=0)) / np.ptp(points, axis=0) * 2**22)
    ranked = np.lexsort(rounded.T)
    cells = np.argsort(ranked)[cells]
    apex = cells.min(axis=1, keepdims=True)
    pieces = []
    for corners in faces:
        face = cells[:, [int(corner) for corner in corners]]
        face = _rotated(face, face.argmin(axis=1))
        pieces += [np.hstack([apex, face[:, [0, k, k + 1]]]) for k in range(1, len(corners) - 1)]
    return ranked[np.concatenate(pieces)]


def _cut_polygons(cells: Array, points: Array) -> tuple[Array, Array]:
    import shapely

    polygons = shapely.polygons(points[cells])
    if not (sound := shapely.is_valid(polygons)).all():
        raise InputError(f"the cell at {points[cells[~sound][0, 0]].tolist()} crosses itself; mesh the region again.")
    triangles, owners = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons), return_index=True)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 1, 2)[:, :3]
    which = (corners == points[cells[owners]][:, None]).all(axis=3).argmax(axis=2)
    return np.take_along_axis(cells[owners], which, axis=1), owners


def _cut_quadrilaterals(cells: Array, points: Array) -> Array:
    """Cut through the wider pair of opposite angles: the Delaunay cut, and the only one if it is concave."""
    corners = np.pad(points[cells], ((0, 0), (0, 0), (0, 3 - points.shape[1])))
    ahead = np.roll(corners, -1, axis=1) - corners  # (cell, corner, axis)
    behind = np.roll(corners, 1, axis=1) - corners
    turns = np.cross(ahead, behind)
    sense = np.where(np.einsum("cka,ca->ck", turns, turns.sum(axis=1)) < 0, -1, 1)
    angles = np.arctan2(sense * np.linalg.norm(turns, axis=2), (ahead * behind).sum(axis=2)) % (2 * np.pi)
    cells = _rotated(cells, (angles[:, 1] + angles[:, 3] > np.pi + 1e-9).astype(int))
    return np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])


def _rotated(rows: Array, start: Array) -> Array:
    return np.take_along_axis(rows, (start[:, None] + np.arange(rows.shape[1])) % rows.shape[1], axis=1)
