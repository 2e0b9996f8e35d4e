"""Which facets of a mesh of simplices are shared, directly or across periodic sides."""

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
    """For each facet, numbered by cell and then corner, its number in the other cell that has it, or −1."""
    facets = facets_of(cells).reshape(-1, cells.shape[1] - 1)
    facets.sort(axis=1)
    keys = facets[:, 0].astype(np.int64) * len(vertices) + facets[:, -1]
    ranked = np.argsort(keys) if facets.shape[1] < 3 else np.lexsort([facets[:, 1], keys])
    same = np.diff(keys[ranked]) == 0
    if facets.shape[1] == 3:
        same &= np.diff(facets[ranked, 1]) == 0
    if (crowded := same[1:] & same[:-1]).any():
        raise InputError(
            f"three or more cells share the side at {vertices[facets[ranked[crowded.argmax()]]].mean(axis=0).tolist()}"
            ", so they overlap or branch. Keep one layer of cells."
        )
    mates = np.full(len(facets), -1)
    first, second = ranked[:-1][same], ranked[1:][same]
    mates[first], mates[second] = second, first
    for axis in np.flatnonzero(periodic).tolist():
        free = np.flatnonzero(mates < 0)
        low, high = (free[side] for side in twins(vertices[facets[free]].mean(axis=1), axis, bounds_of(vertices)))
        mates[low], mates[high] = high, low
    return mates


def bounds_of(points: Array) -> Array:
    return np.stack([points.min(axis=0), points.max(axis=0)], axis=1)


def twins(points: Array, axis: int, bounds: Array) -> tuple[Array, Array]:
    """The points at the low end of an axis, and those that face them at the high end."""
    tolerance = MATCH * np.diff(bounds).max()
    low, high = (np.flatnonzero(np.abs(points[:, axis] - end) <= tolerance) for end in bounds[axis])
    if len(low) == len(high) > 0:
        flat = np.arange(len(bounds)) != axis
        gaps, facing = KDTree(points[high] * flat).query(points[low] * flat)
        if gaps.max() <= tolerance:
            return low, high[facing]
    raise InputError(
        f"the mesh cannot be periodic in {'xyz'[axis]}: its cells at {'xyz'[axis]} = {bounds[axis, 0]:g} and at "
        f"{bounds[axis, 1]:g} do not face each other side by side. Mesh both ends alike, and make them flat."
    )


def originals(points: Array, periodic: Sequence[bool]) -> Array:
    """For each point, the one that stands for it: itself, or its twin at the low ends of the periodic axes."""
    chosen = np.arange(len(points))
    for axis in np.flatnonzero(periodic).tolist():
        low, high = twins(points, axis, bounds_of(points))
        chosen[high] = chosen[low]
    return chosen
