"""Finding the simplex that holds a point, in constant time."""

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows

_OUTSIDE = -1e-7  # a point with a barycentric coordinate below this is not in the cell


class Locator:
    """A uniform grid of about as many buckets as cells. Each lists the cells whose bounding boxes meet it.

    Args:
        corners: as (cell, corner, axis).
        gradients: of the barycentric coordinates, as (cell, corner, axis).
    """

    def __init__(self, corners: Array, gradients: Array, bounds: Array) -> None:
        self._origins = np.ascontiguousarray(corners[:, 0])
        self._gradients = gradients
        self._low = bounds[:, 0]
        lengths = bounds[:, 1] - bounds[:, 0]
        wanted_size = (lengths.prod() / len(corners)) ** (1 / len(bounds))
        self._shape = np.ceil(lengths / wanted_size).astype(int)
        self._bucket_size = lengths / self._shape

        first = self._index(corners.min(axis=1) - 1e-9 * lengths)
        last = self._index(corners.max(axis=1) + 1e-9 * lengths)
        cells, buckets = self._buckets_between(first, last)
        self._members = cells[np.argsort(buckets, kind="stable")]
        self._starts = np.append(0, np.bincount(buckets, minlength=self._shape.prod()).cumsum())

    def _index(self, points: Array) -> Array:
        """Each point's bucket along each axis."""
        return np.clip((points - self._low) / self._bucket_size, 0, self._shape - 1).astype(int)

    def _buckets_between(self, first: Array, last: Array) -> tuple[Array, Array]:
        """Every pair of a cell and a bucket in its range, which is given as (cell, axis)."""
        extents = last - first + 1
        counts = extents.prod(axis=1)
        cells = np.repeat(np.arange(len(first)), counts)
        rank_in_cell = np.arange(len(cells)) - np.repeat(counts.cumsum() - counts, counts)
        buckets = np.zeros(len(cells), int)
        for axis, length in enumerate(self._shape):
            rank_in_cell, offset = np.divmod(rank_in_cell, extents[cells, axis])
            buckets = buckets * length + first[cells, axis] + offset
        return cells, buckets

    def cells(self, points: Array) -> Array:
        """The cell of each point, or −1 if it is outside the mesh by more than round-off."""
        buckets = np.ravel_multi_index(tuple(self._index(points).T), self._shape)
        found = np.empty(len(points), int)
        tables = (self._starts, self._members, self._origins, self._gradients)
        by_rows(_search, len(points), 100 * len(points), np.ascontiguousarray(points), buckets, *tables, found)
        return found


@compiled
def _search(
    first: int,
    last: int,
    points: Array,
    buckets: Array,
    starts: Array,
    members: Array,
    origins: Array,
    gradients: Array,
    found: Array,
) -> None:
    # A point's depth in a cell is its least barycentric coordinate there.
    dimension = points.shape[1]
    for point in range(first, last):
        found[point] = -1
        best_depth = _OUTSIDE
        for entry in range(starts[buckets[point]], starts[buckets[point] + 1]):
            cell = members[entry]
            depth = 1.0
            for corner in range(dimension + 1):
                coordinate = 1.0 if corner == 0 else 0.0
                for axis in range(dimension):
                    coordinate += gradients[cell, corner, axis] * (points[point, axis] - origins[cell, axis])
                depth = min(depth, coordinate)
            if depth > best_depth:
                found[point] = cell
                best_depth = depth
            if depth >= 0:
                break
