"""Products (K f)(x) = ∫ K(x, y) f(y) dy with any function of two points.

The matrix of values at the nodes is cut into blocks. A block is dropped if it is beyond the function's reach, kept as
a product of a few of its rows and columns if that reproduces others, and otherwise cut again.
"""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.linalg.ordering import along_curve
from femsir.space.domains.domain import Domain

# Takes two arrays of points, as (axis, pair).
PairFunction = Callable[[Array, Array], Array]

MAX_ENTRIES = 250_000_000

_ACCURACY = 1e-8
_LEAF = 192


def random_points(domain: Domain, rng: np.random.Generator, count: int) -> Array:
    """Points all over the domain, evenly by volume but for a bias within simplices."""
    cells = rng.choice(len(domain.volumes), count, p=domain.volumes / domain.measure)
    return domain.place_each(cells, domain.element.from_cube(rng.random((count, domain.dimension)))[0])


@lru_cache(2)
def random_pairs(domain: Domain, count: int) -> tuple[Array, Array, Array]:
    """Up to `count` pairs of points of the domain, near and far, as (axis, pair); and their distances."""
    rng = np.random.default_rng(0)
    sources, directions = random_points(domain, rng, count), rng.standard_normal((count, domain.dimension))
    lengths = domain.diameter * np.where(rng.random(count) < 0.5, rng.random(count), 1e-4 ** rng.random(count))
    targets = sources + directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
    low, high = domain.bounds.T
    targets = np.where(domain.periodic, low + (targets - low) % domain.lengths, targets)
    inside = ((targets >= low) & (targets <= high)).all(axis=1) & (domain.locate(targets)[0] >= 0)
    targets, sources = targets[inside], sources[inside]
    return targets.T.copy(), sources.T.copy(), domain.distance(targets, sources.T)


class DistanceBound:
    """A bound on |K(x, y)| that falls with the distance, from a quarter of a million samples.

    Attributes:
        reach: beyond this the function is negligible.
    """

    def __init__(self, domain: Domain, function: PairFunction) -> None:
        targets, sources, distances = random_pairs(domain, 2**18)
        self._radii = np.geomspace(1e-4, 1, 400) * domain.diameter
        tops = np.zeros(len(self._radii) + 1)
        np.maximum.at(tops, np.searchsorted(self._radii, distances), np.abs(function(targets, sources)))
        tops[tops < 1e-12 * tops.max()] = 0
        # The farthest pairs are too rare to be sampled.
        tops[np.searchsorted(self._radii, distances.max()) :] = tops[np.searchsorted(self._radii, distances.max())]
        self._tops = 1.25 * np.maximum.accumulate(tops[::-1])[::-1]
        self._radii *= 1.05
        self.reach = float(self._radii[min(int(np.count_nonzero(self._tops)), len(self._radii) - 1)])

    def __call__(self, distances: Array | float) -> Array:
        return self._tops[np.searchsorted(self._radii, distances)]


class _Block(NamedTuple):
    """The entries in these rows and columns are the product of the factors, to within `error`."""

    rows: Array
    columns: Array
    factors: tuple[Array, ...]
    error: float


class PairProduct:
    """The product with one function of two points on one domain."""

    def __init__(self, domain: Domain, function: PairFunction, reach: float) -> None:
        self._function, self._reach, self._weights = function, reach, domain.weights
        self._coordinates, self._periods = domain.nodes.T.copy(), domain.lengths * domain.periodic
        self._points = domain.nodes - domain.bounds[:, 0]
        self._points[self._points >= np.where(domain.periodic, domain.lengths, np.inf)] = 0
        self._blocks: list[_Block] = []
        self._entries, order = 0, along_curve(domain.nodes)
        self._add(order, order)
        self.transposed = copy(self)
        self.transposed._blocks = [
            _Block(b.columns, b.rows, tuple(f.T for f in reversed(b.factors)), b.error) for b in self._blocks
        ]

    def __call__(self, values: Array) -> Array:
        """K f for nodal values f, which may have several columns. What is within the error is taken as zero."""
        masses = values.reshape(len(values), -1) * self._weights[:, None]
        result, errors, sizes = np.zeros_like(masses), np.zeros(len(masses)), np.abs(masses).max(axis=1)
        for rows, columns, factors, error in self._blocks:
            part = masses[columns]
            for factor in reversed(factors):
                part = factor @ part
            result[rows] += part
            if error:
                errors[rows] += error * sizes[columns].sum()
        result[np.abs(result).max(axis=1) <= errors] = 0
        return result.reshape(values.shape)

    def _values(self, rows: Array, columns: Array) -> Array:
        size, parts = max(2**17 // len(columns), 1), []
        for some in (rows[first : first + size] for first in range(0, len(rows), size)):
            targets = np.repeat(self._coordinates[:, some], len(columns), axis=1)
            parts.append(self._function(targets, np.tile(self._coordinates[:, columns], len(some))))
        return np.concatenate(parts).reshape(len(rows), len(columns))

    def _near(self, these: Array, those: Array) -> tuple[Array, Array]:
        """These nodes that are in reach of those, and the few that are nearest."""
        tree = KDTree(self._points[those], boxsize=self._periods if self._periods.any() else None)
        gaps = tree.query(self._points[these], distance_upper_bound=self._reach, eps=0.05)[0]
        return these[np.isfinite(gaps)], these[np.argsort(gaps)[:8]]

    def _add(self, rows: Array, columns: Array) -> None:
        (rows, near_rows), (columns, near_columns) = self._near(rows, columns), self._near(columns, rows)
        if not (len(rows) and len(columns)):
            return
        if min(len(rows), len(columns)) <= _LEAF:
            block: _Block | None = _Block(rows, columns, (self._values(rows, columns),), 0.0)
        else:
            block = self._skeleton(rows, columns, near_rows, near_columns)
        if block is None:
            for halves in product(np.array_split(rows, 2), np.array_split(columns, 2)):
                self._add(*halves)
        elif block.factors[0].any():
            self._blocks.append(block)
            self._entries += sum(factor.size for factor in block.factors)
            if self._entries > MAX_ENTRIES:
                raise InputError(
                    f"this function of two points needs more than {MAX_ENTRIES:,} entries on this mesh. "
                    "Use fewer cells, or a kernel that depends on the distance only."
                )

    def _skeleton(self, rows: Array, columns: Array, near_rows: Array, near_columns: Array) -> _Block | None:
        rng, count = np.random.default_rng(0), min(len(rows) // 2, len(columns) // 2, 400)

        def spread(nodes: Array, count: int) -> Array:
            return nodes[((np.arange(count) + rng.random(count)) * len(nodes) / count).astype(int)]

        some_rows, some_columns = (
            np.append(spread(rows, count), near_rows),
            np.append(spread(columns, count), near_columns),
        )
        left, strengths, right = np.linalg.svd(self._values(some_rows, some_columns))
        rank = np.count_nonzero(strengths > 1e-4 * _ACCURACY * strengths[0])
        if rank > 0.6 * count:
            return None
        first = self._values(rows, some_columns) @ (right[:rank].T / strengths[:rank])
        second = left[:, :rank].T @ self._values(some_rows, columns)
        across, down = spread(np.arange(len(rows)), 32), spread(np.arange(len(columns)), 32)
        exact = self._values(rows[across], columns), self._values(rows, columns[down])
        error = max(np.abs(exact[0] - first[across] @ second).max(), np.abs(exact[1] - first @ second[:, down]).max())
        if error > _ACCURACY * max(np.abs(exact[0]).max(), np.abs(exact[1]).max(), strengths[0] / count):
            return None
        return _Block(rows, columns, (first, second), 4 * error)


Outline = DistanceBound
