"""Products (K f)(x) = ∫ K(x, y) f(y) dy with any function of two points.

The matrix of values at the nodes is a hierarchical matrix (Hackbusch). A block is dropped if it is beyond the
function's reach. It is kept as a product of a few of its rows and columns if that reproduces others: a pseudo-skeleton
approximation (Goreinov, Tyrtyshnikov and Zamarashkin). Otherwise it is cut in four.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from femsir.arrays import Array
from femsir.errors import InputError
from femsir.linalg.ordering import hilbert_order
from femsir.space.domains.domain import Domain

# Takes the targets x and the sources y, each as (axis, pair).
PairFunction = Callable[[Array, Array], Array]

MAX_ENTRIES = 250_000_000

_ACCURACY = 1e-8
_LEAF = 192  # a block with no more rows or columns than this is kept whole
_BATCH = 2**17  # pairs in one call of the function


def random_points(domain: Domain, rng: np.random.Generator, count: int) -> Array:
    """Points all over the domain as (point, axis), evenly by volume but for a bias within simplices."""
    cells = rng.choice(len(domain.volumes), count, p=domain.volumes / domain.measure)
    reference, _ = domain.element.from_cube(rng.random((count, domain.dimension)))
    return domain.place_each(cells, reference)


@lru_cache(2)
def random_pairs(domain: Domain, count: int) -> tuple[Array, Array, Array]:
    """Up to `count` pairs of points of the domain: the targets and sources as (axis, pair), and their distances.

    Half of the distances are drawn evenly, and half evenly in their logarithm, so that near pairs are well seen.
    """
    rng = np.random.default_rng(0)
    sources = random_points(domain, rng, count)
    directions = rng.standard_normal((count, domain.dimension))
    lengths = domain.diameter * np.where(rng.random(count) < 0.5, rng.random(count), 1e-4 ** rng.random(count))
    targets = sources + directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]

    low, high = domain.bounds.T
    targets = np.where(domain.periodic, low + (targets - low) % domain.lengths, targets)
    in_bounds = ((targets >= low) & (targets <= high)).all(axis=1)
    inside = in_bounds & (domain.locate(targets)[0] >= 0)
    targets = targets[inside]
    sources = sources[inside]
    return targets.T.copy(), sources.T.copy(), domain.distance(targets, sources.T)


class DistanceBound:
    """A bound on |K(x, y)| that falls with the distance, from a quarter of a million samples.

    Attributes:
        reach: beyond this the function is negligible.
    """

    def __init__(self, domain: Domain, function: PairFunction) -> None:
        targets, sources, distances = random_pairs(domain, 2**18)
        radii = np.geomspace(1e-4, 1, 400) * domain.diameter
        shells = np.searchsorted(radii, distances)
        peaks = np.zeros(len(radii) + 1)
        np.maximum.at(peaks, shells, np.abs(function(targets, sources)))
        peaks[peaks < 1e-12 * peaks.max()] = 0
        peaks[shells.max() :] = peaks[shells.max()]  # the farthest pairs are too rare to be sampled

        # The margins allow for what lies between the samples.
        self._bounds = 1.25 * np.maximum.accumulate(peaks[::-1])[::-1]
        self._radii = 1.05 * radii
        self.reach = float(self._radii[min(int(np.count_nonzero(self._bounds)), len(radii) - 1)])

    def __call__(self, distances: Array | float) -> Array:
        return self._bounds[np.searchsorted(self._radii, distances)]


class _Block(NamedTuple):
    """The entries in these rows and columns are the product of the factors, to within `error`."""

    rows: Array
    columns: Array
    factors: tuple[Array, ...]
    error: float

    def transposed(self) -> "_Block":
        return _Block(self.columns, self.rows, tuple(factor.T for factor in reversed(self.factors)), self.error)


class BlockProduct:
    """The product with a matrix of blocks, times the nodes' weights."""

    def __init__(self, blocks: list[_Block], weights: Array) -> None:
        self._blocks = blocks
        self._weights = weights

    def __call__(self, values: Array) -> Array:
        """K f for nodal values f, which may have several columns. What is within the error is taken as zero."""
        masses = values.reshape(len(values), -1) * self._weights[:, None]  # (node, column)
        magnitudes = np.abs(masses).max(axis=1)
        result = np.zeros_like(masses)
        errors = np.zeros(len(masses))
        for block in self._blocks:
            part = masses[block.columns]
            for factor in reversed(block.factors):
                part = factor @ part
            result[block.rows] += part
            if block.error:
                errors[block.rows] += block.error * magnitudes[block.columns].sum()
        result[np.abs(result).max(axis=1) <= errors] = 0
        return result.reshape(values.shape)


class PairProduct(BlockProduct):
    """The product with one function of two points, which is negligible beyond its `reach`, on one domain.

    Attributes:
        transposed: the product with K(y, x).
    """

    def __init__(self, domain: Domain, function: PairFunction, reach: float) -> None:
        order = hilbert_order(domain.nodes)
        blocks = []
        entries = 0
        for block in _Compressor(domain, function, reach).blocks(order, order):
            blocks.append(block)
            entries += sum(factor.size for factor in block.factors)
            if entries > MAX_ENTRIES:
                raise InputError(
                    f"this function of two points needs more than {MAX_ENTRIES:,} entries on this mesh. "
                    "Use fewer cells, or a kernel that depends on the distance only."
                )
        super().__init__(blocks, domain.weights)
        self.transposed = BlockProduct([block.transposed() for block in blocks], domain.weights)


class _Compressor:
    """Cuts the matrix of a function's values at the nodes into blocks."""

    def __init__(self, domain: Domain, function: PairFunction, reach: float) -> None:
        self._function = function
        self._reach = reach
        self._coordinates = domain.nodes.T.copy()  # (axis, node)
        # A periodic k-d tree wants its points in [0, period).
        self._periods = domain.lengths * domain.periodic if any(domain.periodic) else None
        self._points = domain.nodes - domain.bounds[:, 0]
        self._points[self._points >= np.where(domain.periodic, domain.lengths, np.inf)] = 0

    def blocks(self, all_rows: Array, all_columns: Array) -> Iterator[_Block]:
        """The blocks that are not zero, within these rows and columns. Both are nodes in Hilbert order."""
        rows, nearest_rows = self._in_reach(all_rows, all_columns)
        columns, nearest_columns = self._in_reach(all_columns, all_rows)
        if len(rows) == 0 or len(columns) == 0:
            return
        block: _Block | None
        if min(len(rows), len(columns)) <= _LEAF:
            block = _Block(rows, columns, (self._values(rows, columns),), 0.0)
        else:
            block = self._skeleton(rows, columns, nearest_rows, nearest_columns)
        if block is None:
            for halves in product(np.array_split(rows, 2), np.array_split(columns, 2)):
                yield from self.blocks(*halves)
        elif block.factors[0].any():
            yield block

    def _in_reach(self, nodes: Array, others: Array) -> tuple[Array, Array]:
        """The nodes that are in reach of the others, and the few that are nearest to them."""
        tree = KDTree(self._points[others], boxsize=self._periods)
        gaps, _ = tree.query(self._points[nodes], distance_upper_bound=self._reach, eps=0.05)
        return nodes[np.isfinite(gaps)], nodes[np.argsort(gaps)[:8]]

    def _values(self, rows: Array, columns: Array) -> Array:
        """The function, as (row, column)."""
        size = max(_BATCH // len(columns), 1)
        parts = []
        for first in range(0, len(rows), size):
            batch = rows[first : first + size]
            targets = np.repeat(self._coordinates[:, batch], len(columns), axis=1)
            sources = np.tile(self._coordinates[:, columns], len(batch))
            parts.append(self._function(targets, sources))
        return np.concatenate(parts).reshape(len(rows), len(columns))

    def _skeleton(self, rows: Array, columns: Array, nearest_rows: Array, nearest_columns: Array) -> _Block | None:
        """The block as A[:, J] A[I, J]⁺ A[I, :], for samples I and J; None if that is not small or not accurate."""
        rng = np.random.default_rng(0)
        count = min(len(rows) // 2, len(columns) // 2, 400)
        sampled_rows = np.append(rows[_stratified(rng, len(rows), count)], nearest_rows)
        sampled_columns = np.append(columns[_stratified(rng, len(columns), count)], nearest_columns)
        u, singular_values, vt = np.linalg.svd(self._values(sampled_rows, sampled_columns))
        rank = np.count_nonzero(singular_values > 1e-4 * _ACCURACY * singular_values[0])
        if rank > 0.6 * count:
            return None
        left = self._values(rows, sampled_columns) @ (vt[:rank].T / singular_values[:rank])
        right = u[:, :rank].T @ self._values(sampled_rows, columns)

        # Other rows and columns test it.
        test_rows = _stratified(rng, len(rows), 32)
        test_columns = _stratified(rng, len(columns), 32)
        exact_rows = self._values(rows[test_rows], columns)
        exact_columns = self._values(rows, columns[test_columns])
        row_error = np.abs(exact_rows - left[test_rows] @ right).max()
        column_error = np.abs(exact_columns - left @ right[:, test_columns]).max()
        error = max(row_error, column_error)
        scale = max(np.abs(exact_rows).max(), np.abs(exact_columns).max(), singular_values[0] / count)
        if error > _ACCURACY * scale:
            return None
        return _Block(rows, columns, (left, right), 4 * error)


def _stratified(rng: np.random.Generator, length: int, count: int) -> Array:
    """One random index from each of `count` equal parts of a list."""
    return ((np.arange(count) + rng.random(count)) * length / count).astype(int)
