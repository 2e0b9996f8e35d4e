"""Which facets of a mesh of simplices are shared, directly or across periodic sides.

A facet is a side of a cell: an end of a segment, an edge of a triangle or a face of a tetrahedron. Facets are numbered
by cell, and then by the corner that they are opposite.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError

# Points on opposite sides match if they differ by less than this share of the mesh's size.
MATCH = 1e-7


def facets_of(cells: Array) -> Array:
    """The vertices of the facet opposite each corner, as (cell, corner, vertex)."""
    corners = range(cells.shape[1])
    return cells[:, [[other for other in corners if other != corner] for corner in corners]]


def mates_of(vertices: Array, cells: Array, periodic: Sequence[bool] = ()) -> Array:
    """For each facet, its number in the other cell that has it, or −1."""
    facets = facets_of(cells).reshape(-1, cells.shape[1] - 1)
    facets.sort(axis=1)
    ranked, equals_next = _sorted_facets(facets, len(vertices))
    is_thrice = equals_next[1:] & equals_next[:-1]
    if is_thrice.any():
        middle = vertices[facets[ranked[is_thrice.argmax()]]].mean(axis=0)
        raise InputError(
            f"three or more cells share the side at {middle.tolist()}, so they overlap or branch. "
            "Keep one layer of cells."
        )
    mates = np.full(len(facets), -1)
    _pair(mates, ranked[:-1][equals_next], ranked[1:][equals_next])
    for axis in np.flatnonzero(periodic).tolist():
        unpaired = np.flatnonzero(mates < 0)
        middles = vertices[facets[unpaired]].mean(axis=1)
        low, high = facing_points(middles, axis, bounds_of(vertices))
        _pair(mates, unpaired[low], unpaired[high])
    return mates


def _sorted_facets(facets: Array, vertex_count: int) -> tuple[Array, Array]:
    """An order in which equal facets are adjacent, and whether each in that order equals the next."""
    keys = facets[:, 0].astype(np.int64) * vertex_count + facets[:, -1]
    if facets.shape[1] < 3:
        ranked = np.argsort(keys)
        return ranked, np.diff(keys[ranked]) == 0
    ranked = np.lexsort([facets[:, 1], keys])
    return ranked, (np.diff(keys[ranked]) == 0) & (np.diff(facets[ranked, 1]) == 0)


def _pair(mates: Array, these: Array, those: Array) -> None:
    mates[these] = those
    mates[those] = these


def bounds_of(points: Array) -> Array:
    """The lowest and the highest coordinate, a row for each axis."""
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def facing_points(points: Array, axis: int, bounds: Array) -> tuple[Array, Array]:
    """The points at the low end of an axis, and those that face them at the high end."""
    tolerance = MATCH * np.diff(bounds).max()
    low = np.flatnonzero(np.abs(points[:, axis] - bounds[axis, 0]) <= tolerance)
    high = np.flatnonzero(np.abs(points[:, axis] - bounds[axis, 1]) <= tolerance)
    if len(low) == len(high) > 0:
        other_axes = np.arange(len(bounds)) != axis
        gaps, facing = KDTree(points[high] * other_axes).query(points[low] * other_axes)
        if gaps.max() <= tolerance:
            return low, high[facing]
    name = "xyz"[axis]
    raise InputError(
        f"the mesh cannot be periodic in {name}: its cells at {name} = {bounds[axis, 0]:g} and at "
        f"{bounds[axis, 1]:g} do not face each other side by side. Mesh both ends alike, and make them flat."
    )


def originals(points: Array, periodic: Sequence[bool]) -> Array:
    """For each point, the one that stands for it: itself, or the one facing it at the low ends of the periodic axes."""
    chosen = np.arange(len(points))
    for axis in np.flatnonzero(periodic).tolist():
        low, high = facing_points(points, axis, bounds_of(points))
        chosen[high] = chosen[low]
    return chosen
