"""Finding the simplex that holds a point, in constant time."""

import numpy as np

from femsir.arrays import Array
from femsir.runtime.jit import compiled
from femsir.runtime.threads import by_rows


class Locator:
    """A uniform grid of buckets, each listing the cells whose bounding boxes meet it."""

    def __init__(self, corners: Array, gradients: Array, bounds: Array) -> None:
        self._origins, self._gradients = np.ascontiguousarray(corners[:, 0]), gradients
        lengths = bounds[:, 1] - bounds[:, 0]
        size = (lengths.prod() / len(corners)) ** (1 / len(bounds))
        self._shape = np.ceil(lengths / size).astype(int)
        self._low, self._size = bounds[:, 0], lengths / self._shape

        first = self._index(corners.min(axis=1) - 1e-9 * lengths)
        extent = self._index(corners.max(axis=1) + 1e-9 * lengths) - first + 1
        counts = extent.prod(axis=1)
        cells = np.repeat(np.arange(len(corners)), counts)
        rank = np.arange(len(cells)) - np.repeat(counts.cumsum() - counts, counts)
        buckets = np.zeros(len(cells), int)
        for axis, length in enumerate(self._shape):
            rank, step = np.divmod(rank, extent[cells, axis])
            buckets = buckets * length + first[cells, axis] + step
        self._members = cells[np.argsort(buckets, kind="stable")]
        self._starts = np.append(0, np.bincount(buckets, minlength=self._shape.prod()).cumsum())

    def _index(self, points: Array) -> Array:
        return np.clip((points - self._low) / self._size, 0, self._shape - 1).astype(int)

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
    dimension = points.shape[1]
    for p in range(first, last):
        found[p], best = -1, -1e-7
        for entry in range(starts[buckets[p]], starts[buckets[p] + 1]):
            cell, depth = members[entry], 1.0
            for corner in range(dimension + 1):
                coordinate = 1.0 if corner == 0 else 0.0
                for axis in range(dimension):
                    coordinate += gradients[cell, corner, axis] * (points[p, axis] - origins[cell, axis])
                depth = min(depth, coordinate)
            if depth > best:
                found[p], best = cell, depth
            if depth >= 0:
                break
